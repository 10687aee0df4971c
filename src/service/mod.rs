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
///
/// ```
/// use fibrant::{Effect, service};
///
/// # futures::executor::block_on(async {
/// struct Verbose;
/// let is_verbose = || Effect::<_>::sync(|| service::try_get::<Verbose>().is_some());
/// assert_eq!(is_verbose().await, Ok(false));
/// assert_eq!(is_verbose().provide(Verbose).await, Ok(true));
/// # });
/// ```
#[doc(alias = "serviceOption")]
pub fn try_get<S: ?Sized + Send + Sync + 'static>() -> Option<Arc<S>> {
    Current::with(|fiber| fiber?.local(Key::Service(TypeId::of::<S>()))?.downcast_ref().cloned())
}

/// The service of type `S`.
///
/// ```
/// use fibrant::{Effect, service};
///
/// # futures::executor::block_on(async {
/// struct Port(u16);
/// let address = Effect::<_>::sync(|| format!("localhost:{}", service::get::<Port>().0));
/// assert_eq!(address.provide(Port(80)).await.unwrap(), "localhost:80");
/// # });
/// ```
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
    ///
    /// ```
    /// use std::sync::Arc;
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// struct Port(u16);
    /// let port = || Effect::<Arc<Port>>::service().map(|port| port.0);
    /// let both = port().zip(port().provide(Port(443))).provide(Port(80));
    /// assert_eq!(both.await, Ok((80, 443))); // the innermost wins
    /// # });
    /// ```
    #[doc(alias("provideService", "provideEnvironment"))]
    #[track_caller]
    pub fn provide<S: Send + Sync + 'static>(self, service: S) -> Self {
        self.provide_shared(Arc::new(service))
    }

    /// Like [`provide`](Self::provide), for a service that is shared already or is a trait object.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use fibrant::{Effect, service};
    ///
    /// # futures::executor::block_on(async {
    /// trait Clock: Send + Sync {
    ///     fn hour(&self) -> u8;
    /// }
    /// struct Noon;
    /// impl Clock for Noon {
    ///     fn hour(&self) -> u8 {
    ///         12
    ///     }
    /// }
    ///
    /// let hour = Effect::<_>::sync(|| service::get::<dyn Clock>().hour());
    /// assert_eq!(hour.provide_shared::<dyn Clock>(Arc::new(Noon)).await, Ok(12));
    /// # });
    /// ```
    #[track_caller]
    pub fn provide_shared<S: ?Sized + Send + Sync + 'static>(self, service: Arc<S>) -> Self {
        self.overriding(Key::Service(TypeId::of::<S>()), Arc::new(service))
    }
}
