//! Effects against the clock.

use std::convert::Infallible;
use std::fmt::Debug;
use std::panic::Location;
use std::time::Duration;

use crate::cause::Defect;
use crate::fiber::{Effect, IntoEffect, Limit};
use crate::time::{Instant, sleep};

/// # Time
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Interrupts this effect after `limit`, waits for its cleanup, and returns `None`. So it can
    /// return later than `limit`, which [`disconnect`](Self::disconnect) prevents.
    ///
    /// If it ends with a value or an error while it is being stopped, that is the result instead, so a
    /// timeout never loses an item. It runs in the caller's fiber, as a scope of its own, and sets a
    /// timer only if it has to wait. Its writes to [`FiberRef`](crate::FiberRef)s are undone on `None`.
    ///
    /// Being a scope, it ends the fibers that the effect forked. Fork those that must outlive it with
    /// [`Scope::fork`](crate::Scope::fork).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let reply = Effect::<_>::succeed("pong").delay(Duration::from_secs(5));
    /// assert_eq!(TestRuntime::new(0).block_on(reply.timeout(Duration::from_secs(1))), Ok(None));
    /// ```
    #[doc(alias = "timeoutOption")]
    #[track_caller]
    pub fn timeout(self, limit: Duration) -> Effect<Option<A>, E> {
        self.with_limit(Limit::after(limit))
    }

    /// Like [`timeout`](Self::timeout), with the moment at which to interrupt.
    ///
    /// If `deadline` has passed, the effect is stopped no later than at its first wait.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let deadline = runtime.now() + Duration::from_secs(3);
    /// let call = || Effect::<_>::succeed("pong").delay(Duration::from_secs(2)).timeout_at(deadline);
    /// assert_eq!(runtime.block_on(call().zip(call())), Ok((Some("pong"), None)));
    /// ```
    #[track_caller]
    pub fn timeout_at(self, deadline: Instant) -> Effect<Option<A>, E> {
        self.with_limit(Limit::at(deadline))
    }

    #[track_caller]
    fn with_limit(self, mut limit: Limit) -> Effect<Option<A>, E> {
        self.around(
            Location::caller(),
            move |run| run.enter_scope_until(run.fiber.deadline_of(&mut limit)),
            |scope, exit, run| {
                let scope = run.leave_scope(scope, &exit);
                let exit = match (exit, scope.request) {
                    (Err(cause), Some(own)) => {
                        cause.without(|why| *why == own).map_or(Ok(None), Err)
                    }
                    (exit, _) => exit.map(Some),
                };
                run.close_scope(scope, exit, |exit, _| Effect::done(exit))
            },
        )
    }

    /// Like [`timeout`](Self::timeout), but fails with `error()` in place of `None`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let reply = Effect::<(), _>::never().timeout_fail(Duration::from_millis(1), || "too slow");
    /// assert_eq!(reply.await, Err("too slow"));
    /// # });
    /// ```
    #[doc(alias("timeoutFail", "timeoutOrElse"))]
    #[track_caller]
    pub fn timeout_fail(self, limit: Duration, error: impl FnOnce() -> E + Send + 'static) -> Self {
        self.timeout(limit).flat_map(|value| Self::from_result(value.ok_or_else(error)))
    }

    /// Sleeps for `duration`, then runs this effect.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, Instant, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let due = runtime.now() + Duration::from_secs(60);
    /// assert_eq!(
    ///     runtime.block_on(Effect::<_>::sync(Instant::now).delay(Duration::from_secs(60))),
    ///     Ok(due)
    /// );
    /// ```
    #[doc(alias = "delayBy")]
    #[track_caller]
    pub fn delay(self, duration: Duration) -> Self {
        Effect::from_future(sleep(duration)).flat_map(|()| self)
    }

    /// Like [`ensuring`](Self::ensuring), but a finalizer that takes longer than `limit` is interrupted,
    /// and that is a defect.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let stuck_flush = Effect::never();
    /// let work = Effect::<_>::succeed(7).ensuring_within(Duration::from_secs(5), stuck_flush);
    /// let cause = TestRuntime::new(0).block_on(work).unwrap_err();
    /// assert_eq!(cause.defect().unwrap().message(), "a finalizer took longer than 5s");
    /// ```
    #[track_caller]
    pub fn ensuring_within(
        self,
        limit: Duration,
        finalizer: impl IntoEffect<(), Infallible>,
    ) -> Self {
        let site = Location::caller();
        let overran = move || {
            Defect::new(format!("a finalizer took longer than {limit:?}"), site).into_cause()
        };
        self.ensuring(
            finalizer
                .into_effect()
                .timeout(limit)
                .flat_map(move |done| Effect::done(done.ok_or_else(overran))),
        )
    }
}
