//! Work that runs however an effect ends.

use std::convert::Infallible;
use std::fmt::Debug;
use std::panic::Location;

use crate::cause::{Cause, Defect, Exit};
use crate::fiber::{Effect, IntoEffect, discard};
use crate::support::unwind;

/// # Finalizers
///
/// Once its effect has started, a finalizer runs once, cannot be interrupted, and ends before any
/// finalizer further out starts. It may sleep, fork and time out. If it dies, its defect is added
/// to the cause.
///
/// Finalizers need their fiber to be polled. One is skipped or cut short if the process exits, if
/// the grace of a [shutdown](crate::Runtime::shutdown) runs out, or if the effect's future is
/// leaked.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs `finalizer` after this effect: on success, error, panic, interruption and drop.
    ///
    /// If the effect never starts, neither does the finalizer. [Finalizers](#finalizers) lists the
    /// other exceptions.
    ///
    /// Wrap a future of `()` in [`Effect::infallible`]. For cleanup that can fail there is
    /// [`try_ensuring`](Self::try_ensuring).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, Runtime, channel, sleep};
    ///
    /// let (log, lines) = channel::unbounded();
    /// let work = Effect::<()>::never().ensuring(async move {
    ///     sleep(Duration::from_millis(1)).await;
    ///     log.send("flushed").await.unwrap();
    ///     Ok(())
    /// });
    /// assert_eq!(Runtime::new()?.block_on(work.timeout(Duration::from_millis(1))), Ok(None));
    /// assert_eq!(lines.try_recv(), Ok("flushed"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("finally", "guarantee", "defer"))]
    #[track_caller]
    pub fn ensuring(
        self,
        // The compiler quotes the next line, comment and all, when it refuses a future.
        finalizer: impl IntoEffect<(), Infallible>, // see `try_ensuring` and `Effect::infallible`
    ) -> Self {
        let finalizer = finalizer.into_effect();
        self.then_finally(Location::caller(), |exit, run| {
            run.finalize(exit, finalizer, Cause::widen)
        })
    }

    /// [`ensuring`](Self::ensuring) for a finalizer that can fail.
    ///
    /// Its error takes the place of a value, and follows an earlier failure or an interruption in the cause.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// async fn close() -> Result<(), &'static str> {
    ///     Err("not flushed")
    /// }
    ///
    /// let cause = Runtime::new()?.block_on(Effect::<(), _>::fail("disk full").try_ensuring(close())).unwrap_err();
    /// assert_eq!(Vec::from_iter(cause.failures()), [&"disk full", &"not flushed"]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn try_ensuring(self, finalizer: impl IntoEffect<(), E>) -> Self {
        let finalizer = finalizer.into_effect();
        self.then_finally(Location::caller(), |exit, run| {
            run.finalize(exit, finalizer, |cause| cause)
        })
    }

    /// Runs `finalizer` only if this effect ends by interruption.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, channel, testing::TestRuntime};
    ///
    /// let (log, lines) = channel::unbounded();
    /// let upload = |seconds| {
    ///     let log = log.clone();
    ///     Effect::<()>::unit()
    ///         .delay(Duration::from_secs(seconds))
    ///         .on_interrupt(Effect::sync(move || log.try_send("partial file removed").unwrap()))
    ///         .timeout(Duration::from_secs(10))
    /// };
    ///
    /// let runtime = TestRuntime::new(0);
    /// assert_eq!(runtime.block_on(upload(1)), Ok(Some(())));
    /// assert!(lines.is_empty());
    /// assert_eq!(runtime.block_on(upload(60)), Ok(None));
    /// assert_eq!(lines.try_recv(), Ok("partial file removed"));
    /// ```
    #[doc(alias("onInterrupt", "onCancel"))]
    #[track_caller]
    pub fn on_interrupt(self, finalizer: impl IntoEffect<(), Infallible>) -> Self {
        let finalizer = finalizer.into_effect();
        self.then_finally(Location::caller(), |exit, run| match &exit {
            Err(cause) if cause.is_interrupted() => run.finalize(exit, finalizer, Cause::widen),
            _ => Effect::done(discard(finalizer, exit, run.site)),
        })
    }

    /// Like [`ensuring`](Self::ensuring), but `f` makes the finalizer from how this effect ended.
    ///
    /// ```
    /// use fibrant::{Effect, Outcome, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (metrics, outcomes) = channel::unbounded();
    /// let call = Effect::<(), _>::fail("no route")
    ///     .on_exit(move |exit| metrics.send_effect(Outcome::of(exit)).ignore());
    /// assert_eq!(call.await, Err("no route"));
    /// assert_eq!(outcomes.try_recv(), Ok(Outcome::Failed));
    /// # });
    /// ```
    #[doc(alias("onExit", "guaranteeCase"))]
    #[track_caller]
    pub fn on_exit<I: IntoEffect<(), Infallible>>(
        self,
        f: impl FnOnce(&Exit<A, E>) -> I + Send + 'static,
    ) -> Self {
        self.then_finally(Location::caller(), |exit, run| {
            let finalizer =
                unwind::catch(|| Effect::built(f(&exit), run.site)).unwrap_or_else(|payload| {
                    Effect::done(Err(Defect::from_panic(payload, run.site).into_cause()))
                });
            run.finalize(exit, finalizer, Cause::widen)
        })
    }
}
