//! The bridge to tokio-util's cancellation tokens, both ways.

use std::fmt::Debug;
use std::panic::Location;

use tokio_util::sync::CancellationToken;

use crate::cause::Cause;
use crate::fiber::{Effect, IntoEffect};

/// # Cancellation tokens
///
/// These need the feature `tokio-util`.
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
    #[doc(alias = "run_until_cancelled")]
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
                let fiber = run.fiber.fork_branch(effect, site, restore.lifts_every_mask(), None);
                let ended = Effect::branch_ended(&fiber.record, site);
                restore.apply(ended).then(site, move |waited, _| {
                    let Some(why) = waited.err().and_then(|cause| cause.interruption().copied())
                    else {
                        return fiber.join();
                    };
                    token.cancel();
                    let own = why.at_level(0);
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
