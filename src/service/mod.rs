//! Services that are looked up by type, and the layers that build them.
//!
//! [`Effect::provide`] makes a service available to an effect and every fiber that it forks.
//! [`get`] finds it again, from any code that runs in those fibers.
//!
//! ```
//! use fibrant::{Effect, Runtime, service};
//!
//! struct Config {
//!     greeting: &'static str,
//! }
//!
//! async fn greet() -> Result<String, std::io::Error> {
//!     Ok(format!("{}, world", service::get::<Config>().greeting))
//! }
//!
//! let program = Effect::new(greet()).provide(Config { greeting: "hello" });
//! assert_eq!(Runtime::new()?.block_on(program)?, "hello, world");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod layer;
mod wiring;

use std::any::{TypeId, type_name};
use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

pub use layer::Layer;
pub use wiring::{Needs, Services};

use crate::cause::Defect;
use crate::fiber::{Current, Effect, Key};

/// The service of type `S`, if the running fiber has been provided with one.
pub fn try_get<S: ?Sized + Send + Sync + 'static>() -> Option<Arc<S>> {
    Current::with(|fiber| fiber?.local(Key::Service(TypeId::of::<S>()))?.downcast_ref().cloned())
}

/// The service of type `S`.
///
/// # Panics
/// If there is none, which in a fiber is a defect that names the type.
#[track_caller]
pub fn get<S: ?Sized + Send + Sync + 'static>() -> Arc<S> {
    match try_get() {
        Some(service) => service,
        None => panic!("{}", missing::<S>()),
    }
}

fn missing<S: ?Sized>() -> String {
    format!(
        "no service of type `{}` has been provided; see `Effect::provide`, or `provide_shared` for an `Arc`",
        type_name::<S>()
    )
}

impl<S: ?Sized + Send + Sync + 'static, E: Debug + Send + 'static> Effect<Arc<S>, E> {
    /// Looks up the service of type `S`, and dies if there is none.
    #[track_caller]
    pub fn service() -> Self {
        Self::step(Location::caller(), |run| {
            Self::done(try_get().ok_or_else(|| Defect::new(missing::<S>(), run.site).into_cause()))
        })
    }
}

/// # Services
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Makes `service` the one of its type for this effect and the fibers that it forks.
    #[track_caller]
    pub fn provide<S: Send + Sync + 'static>(self, service: S) -> Self {
        self.provide_shared(Arc::new(service))
    }

    /// Like [`provide`](Self::provide), for a service that is shared already or is a trait object.
    #[track_caller]
    pub fn provide_shared<S: ?Sized + Send + Sync + 'static>(self, service: Arc<S>) -> Self {
        self.overriding(Key::Service(TypeId::of::<S>()), Arc::new(service))
    }
}
