//! Work that runs however an effect ends.

use std::convert::Infallible;
use std::fmt::Debug;
use std::panic::Location;

use crate::cause::{Cause, Defect, Exit};
use crate::fiber::{Effect, IntoEffect, discard};
use crate::support::unwind;

/// # Finalizers
///
/// Once its effect has started, a finalizer runs exactly once, masked, and to its end before any
/// finalizer further out. It may sleep, fork and time out. If it dies, its defect is added to the cause.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs `finalizer` after this effect: on success, error, panic, interruption and drop.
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
    #[track_caller]
    pub fn on_interrupt(self, finalizer: impl IntoEffect<(), Infallible>) -> Self {
        let finalizer = finalizer.into_effect();
        self.then_finally(Location::caller(), |exit, run| match &exit {
            Err(cause) if cause.is_interrupted() => run.finalize(exit, finalizer, Cause::widen),
            _ => Effect::done(discard(finalizer, exit, run.site)),
        })
    }

    /// Runs the finalizer that `f` makes from a look at how this effect ended.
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
