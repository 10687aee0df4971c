//! Not waiting for cleanup.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::cause::{Cause, Interruption, Origin};
use crate::fiber::Effect;

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// When interrupted, returns at once and leaves this effect to clean up in the background.
    ///
    /// The effect runs as a daemon, so its cleanup may outlive the resources of the scopes around
    /// it. A shutdown waits for it until the grace has passed, and after a drop
    /// [`wait_for_cleanup`](crate::wait_for_cleanup) waits for it.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// let slow_to_stop = Effect::<()>::never().ensuring(Effect::unit().delay(Duration::from_secs(60)));
    /// assert_eq!(runtime.block_on(slow_to_stop.disconnect().timeout(Duration::from_secs(1))), Ok(None));
    /// assert_eq!(runtime.now() - start, Duration::from_secs(1));
    /// # runtime.advance(Duration::from_secs(60));
    /// ```
    #[track_caller]
    pub fn disconnect(self) -> Self {
        self.disconnect_after(Duration::ZERO)
    }

    /// When interrupted, waits at most `grace` for this effect's cleanup, however that is written, and
    /// then leaves it to go on in the background as [`disconnect`](Self::disconnect) does.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let seconds = Duration::from_secs;
    /// let slow_to_stop = Effect::<()>::never().ensuring(Effect::unit().delay(seconds(60)));
    /// let bounded = slow_to_stop.disconnect_after(seconds(2)).timeout(seconds(1));
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// assert_eq!(runtime.block_on(bounded), Ok(None));
    /// assert_eq!(runtime.now() - start, seconds(3));
    /// ```
    #[track_caller]
    pub fn disconnect_after(self, grace: Duration) -> Self {
        let site = Location::caller();
        Self::uninterruptible_mask(move |restore| {
            Self::step(site, move |run| {
                let mut daemon = run.fiber.fork_owned(self, site, restore.lifts_every_mask());
                let record = Arc::clone(&daemon.record);
                let ended = || Effect::branch_ended(&record, site);
                let linger =
                    if grace.is_zero() { Effect::unit() } else { ended().timeout(grace).map(drop) };
                let stop = Interruption::new(Origin::Combinator, site);
                let waited = restore.apply(ended());
                let waited = waited.on_interrupt(Effect::step(site, move |run| {
                    run.fiber.share_cleanup(&record);
                    record.interrupt(stop);
                    linger
                }));
                waited.then(site, move |waited, run| match daemon.try_take() {
                    Some(Ok(value)) => {
                        run.fiber.merge_from(&daemon.record);
                        Self::succeed(value)
                    }
                    exit => {
                        let failure = exit.and_then(|exit| exit.err()?.without(|why| *why == stop));
                        let causes = waited.err().map(Cause::widen).into_iter().chain(failure);
                        Self::done(Err(causes
                            .reduce(Cause::then)
                            .unwrap_or_else(|| stop.into_cause())))
                    }
                })
            })
        })
    }
}
