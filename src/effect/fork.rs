//! Forking and naming, in combinator style.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

use crate::fiber::{Effect, Fiber};

/// # Fibers
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Starts this effect as a child fiber, as [`fork`](crate::fork) does. It never fails: the error
    /// type stays so that `.await?` infers.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let child = Effect::<_>::succeed(21).fork();
    /// assert_eq!(child.flat_map(|fiber| fiber.join()).map(|n| n * 2).await, Ok(42));
    /// # });
    /// ```
    #[doc(alias = "start")]
    #[track_caller]
    pub fn fork(self) -> Effect<Fiber<A, E>, E> {
        Effect::step(Location::caller(), |run| Effect::succeed(run.fiber.fork(self, run.site)))
    }

    /// Starts this effect as a fiber in no scope, as [`fork_daemon`](crate::fork_daemon) does.
    #[doc(alias("forkDaemon", "forkDetach"))]
    #[track_caller]
    pub fn fork_daemon(self) -> Effect<Fiber<A, E>, E> {
        Effect::step(Location::caller(), |run| {
            Effect::succeed(run.fiber.fork_daemon(self, run.site))
        })
    }

    /// Names the fiber that runs this effect, while it does. Dumps and causes show the name.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let cause = Runtime::new()?.block_on(Effect::<(), _>::fail("no route").named("mailer")).unwrap_err();
    /// assert!(cause.to_string().contains("\"mailer\""));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn named(self, name: &'static str) -> Self {
        self.around(
            Location::caller(),
            // The effect may end in another fiber than the one that it named.
            move |run| (Arc::clone(run.fiber.record), run.fiber.record.add_name(name)),
            |(named, key), mut exit, run| {
                if let Err(cause) = &mut exit {
                    cause.stamp(|| run.fiber.record.lineage());
                }
                named.remove_name(key);
                Self::done(exit)
            },
        )
    }
}
