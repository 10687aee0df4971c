//! Fibers on tokio, and tokio's cancellation tokens.

use std::fmt::Debug;
use std::future::pending;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{Executor, Job};
use crate::cause::Cause;
use crate::fiber::run::{Effect, IntoEffect};

/// Puts fibers on a tokio runtime of either flavour.
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let runtime = Runtime::builder().executor(tokio::runtime::Handle::current()).build()?;
/// assert_eq!(runtime.spawn(Effect::<_>::succeed(1)).await, Ok(1));
/// # Ok(()) }
/// ```
impl Executor for Handle {
    fn spawn(&self, job: Job) {
        // A runtime that has shut down drops the job here, which then sees that it was meant for tokio.
        let _entered = self.enter();
        Self::spawn(self, job);
    }

    fn owns_current_thread(&self) -> bool {
        let is_entered = Self::try_current().is_ok_and(|current| current.id() == self.id());
        // A scheduler that is shutting down no longer runs, but has yet to drop our jobs.
        is_entered
            && (is_scheduler_running() || (tokio::task::try_id().is_some() && is_closed(self)))
    }
}

/// Whether one of tokio's schedulers is further up this stack.
///
/// Tokio has no call that says so: `spawn_blocking` has a context and a task id too. But only a
/// scheduler holds back the wake-up of a yield.
fn is_scheduler_running() -> bool {
    struct Woken(AtomicBool);
    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let woken = Arc::new(Woken(AtomicBool::new(false)));
    let waker = Waker::from(Arc::clone(&woken));
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
    !woken.0.load(Ordering::Relaxed)
}

/// Whether `tokio` drops new tasks unpolled.
fn is_closed(tokio: &Handle) -> bool {
    let probe = tokio.spawn(pending::<()>());
    let was_dropped = probe.is_finished();
    probe.abort();
    was_dropped
}

/// # Tokio's cancellation tokens
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Interrupts this effect when `token` is cancelled, waits for its cleanup, and gives `None`.
    ///
    /// As with [`timeout`](Self::timeout), a result that arrives while it is being stopped is kept.
    ///
    /// ```
    /// use fibrant::Effect;
    /// use tokio_util::sync::CancellationToken;
    ///
    /// # #[tokio::main] async fn main() {
    /// let shutdown = CancellationToken::new();
    /// shutdown.cancel();
    /// assert_eq!(Effect::<()>::never().until_cancelled(shutdown).await, Ok(None));
    /// # }
    /// ```
    #[track_caller]
    pub fn until_cancelled(self, token: CancellationToken) -> Effect<Option<A>, E> {
        self.until(token.cancelled_owned())
    }

    /// Gives `f` a token that is cancelled when the effect that `f` builds is interrupted, before that
    /// effect's finalizers run. If it ends by itself, the token is left alone.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Effect;
    ///
    /// # #[tokio::main] async fn main() {
    /// let legacy = Effect::<()>::with_cancellation_token(|token| {
    ///     let task = tokio::spawn(token.cancelled_owned());
    ///     Effect::never().ensuring(async { Ok(task.await.unwrap()) })
    /// });
    /// assert_eq!(legacy.timeout(Duration::from_millis(10)).await, Ok(None));
    /// # }
    /// ```
    #[track_caller]
    pub fn with_cancellation_token<I: IntoEffect<A, E>>(
        f: impl FnOnce(CancellationToken) -> I + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::uninterruptible_mask(move |restore| {
            // The effect is a fiber of its own, since it may wait for the token in a mask or a finalizer.
            let token = CancellationToken::new();
            let effect = Self::built(f(token.clone()), site);
            Self::step(site, move |run| {
                let fiber = run.fiber.fork_branch(effect, site);
                let ended = Effect::<_>::from_future(fiber.handle().ended());
                restore.apply(ended).then(site, move |waited, _| {
                    let Some(why) = waited.err().and_then(|cause| cause.interruption().copied())
                    else {
                        return fiber.join();
                    };
                    token.cancel();
                    let own = why.at_depth(0);
                    fiber.record.interrupt(own);
                    // An enclosing timeout must find its own interruption in the cause, not the copy.
                    fiber.join().then(site, move |exit, _| {
                        Self::done(exit.map_err(|cause| {
                            match cause.interruption() {
                                Some(first) if *first == own => cause
                                    .without(|other| *other == own)
                                    .into_iter()
                                    .fold(why.into_cause(), Cause::then),
                                _ => cause,
                            }
                        }))
                    })
                })
            })
        })
    }
}
