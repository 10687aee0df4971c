//! What can run as an effect.

use std::fmt::Debug;
use std::panic::Location;

use super::bridge::Block;
use super::run::Effect;
use super::task::{EffectBody, Fiber, Launch};
use crate::support::site::Site;

/// A source location, in a type that other crates cannot name.
#[derive(Debug)]
pub struct At(Site);

/// Anything that can run as an [`Effect`]: an effect, a [`Task`](crate::Task), or a future that
/// returns a `Result`.
///
/// ```
/// use fibrant::{Effect, IntoEffect};
///
/// fn logged<A: Send + 'static>(work: impl IntoEffect<A, String>) -> Effect<A, String> {
///     work.into_effect().ensuring(Effect::sync(|| println!("done")))
/// }
///
/// let from_effect = logged(Effect::succeed(1));
/// let from_future = logged(async { Ok(1) });
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as an `Effect<{A}, {E}>`",
    label = "expected an `Effect<{A}, {E}>`, or a future of `Result<{A}, {E}>`",
    note = "`map` changes an effect's value, and `map_err`, `err_into` and `widen` its error type",
    note = "`try_ensuring` takes a finalizer that can fail, and `or_die` and `ignore` remove an error type",
    note = "`Effect::succeed` lifts a value, and `Effect::infallible` a future that cannot fail"
)]
pub trait IntoEffect<A, E>: Sized + Send + 'static {
    /// Makes the effect. Nothing runs yet.
    #[track_caller]
    fn into_effect(self) -> Effect<A, E>;

    #[doc(hidden)]
    #[inline]
    fn into_effect_at(self, _: At) -> Effect<A, E> {
        self.into_effect()
    }

    /// Starts a fiber. A future overrides this to live inside its task, with no box of its own.
    #[doc(hidden)]
    #[inline]
    fn into_fiber(self, launch: Launch<'_>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let body = EffectBody::new(self.into_effect_at(At(launch.site())));
        launch.start(body)
    }
}

impl<A: Send + 'static, E: Send + 'static> IntoEffect<A, E> for Effect<A, E> {
    #[inline]
    fn into_effect(self) -> Self {
        self
    }
}

impl<A, E, F> IntoEffect<A, E> for F
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    fn into_effect(self) -> Effect<A, E> {
        self.into_effect_at(At(Location::caller()))
    }

    #[inline]
    fn into_effect_at(self, At(site): At) -> Effect<A, E> {
        Effect::from_instruction(Block::new(self, site))
    }

    #[inline]
    fn into_fiber(self, launch: Launch<'_>) -> Fiber<A, E> {
        let body = Block::new(self, launch.site());
        launch.start(body)
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Converts `effect`, blaming `site` if it panics.
    #[inline]
    pub(crate) fn built(effect: impl IntoEffect<A, E>, site: Site) -> Self {
        effect.into_effect_at(At(site))
    }
}
