//! Running part of an effect on another runtime.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

use super::Handle;
use crate::fiber::{Effect, Fiber, IntoEffect, Launch};

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs this effect on `runtime`, as a child of the caller. Use it to keep heavy work off the threads
    /// that serve light requests.
    ///
    /// The effect has its caller's services, refs and tracing span. It is interrupted when the caller is,
    /// and has cleaned up before this returns. It is a scope: the fibers that it forks run on `runtime`
    /// too, and end with it. If it succeeds, its writes to [`FiberRef`](crate::FiberRef)s are merged, as
    /// by a join.
    ///
    /// A shutdown of `runtime` interrupts the effect, once that runtime's own fibers have ended. After a
    /// shutdown the effect does not start. Either way the caller fails with that interruption.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let heavy = Runtime::builder().workers(2).build()?;
    /// let sum = Effect::<_>::sync(|| (1..=1000).sum::<u32>()).on(heavy.handle());
    /// # futures::executor::block_on(async {
    /// assert_eq!(sum.await, Ok(500_500)); // in a tokio task, say
    /// # });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("evalOn", "onExecutor", "shift", "spawn_on"))]
    #[track_caller]
    pub fn on(self, runtime: Handle) -> Self {
        let site = Location::caller();
        // Masked, so that a child that has started is always waited for.
        Self::uninterruptible_mask(move |restore| {
            Self::step(site, move |run| {
                // A fiber runs where its scope is, so the child cannot be in one of its caller's.
                let daemons = runtime.roots().local().runtime().owned_daemons();
                let launch = Launch::new(&daemons, site, Some(run.fiber)).forked_by(run.fiber);
                let launch = launch.working_for(run.fiber).revocable();
                let launch = launch.revoked_with(restore.lifts_every_mask().then_some(run.fiber));
                let child = Child(self.into_fiber(launch));
                let record = Arc::clone(&child.0.record);
                restore.apply(Effect::branch_ended(&record, site)).then(site, move |waited, run| {
                    // The same request, so that a timeout around this knows it for its own.
                    if let Some(why) = waited.as_ref().err().and_then(|cause| cause.interruption())
                    {
                        run.fiber.share_cleanup(&record);
                        record.interrupt(*why);
                    }
                    let ended = Effect::<()>::from_future(child.0.handle().ended());
                    ended.then(site, move |_, run| {
                        let mut child = child;
                        let exit = child.0.try_take().expect("a masked wait lasts to the end");
                        if exit.is_ok() {
                            run.fiber.merge_from(&record);
                        }
                        Self::from_exit(exit)
                    })
                })
            })
        })
    }
}

/// Stops its fiber if the caller's runtime drops the caller, as a shutdown does after its grace.
struct Child<A, E>(Fiber<A, E>);

impl<A, E> Drop for Child<A, E> {
    fn drop(&mut self) {
        self.0.handle().interrupt();
    }
}
