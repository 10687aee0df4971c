//! Holding interruption off.

use std::fmt::Debug;
use std::panic::Location;

use crate::cause::FiberId;
use crate::fiber::{Effect, IntoEffect, Mask};

/// # Masks
///
/// Code is *masked* while it cannot be interrupted: a request from outside is remembered, and takes
/// effect after the mask has ended. Forks, races and timeouts inside it work as usual.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Holds off interruption from when this effect starts until it ends.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let write = Effect::<_>::succeed("written").delay(Duration::from_secs(5)).uninterruptible();
    /// let exit = TestRuntime::new(0).block_on(write.timeout(Duration::from_secs(1)));
    /// assert_eq!(exit, Ok(Some("written")));
    /// ```
    #[doc(alias("uncancelable", "shield", "mask"))]
    #[track_caller]
    pub fn uninterruptible(self) -> Self {
        Self::uninterruptible_mask(|_| self)
    }

    /// Masks the effect that `f` builds, except for the parts that it passes to [`Restore::apply`].
    ///
    /// Use it to wait interruptibly for something, and then be sure of dealing with it:
    ///
    /// ```
    /// use std::convert::Infallible;
    /// use fibrant::{Effect, Runtime, channel};
    ///
    /// let (orders, inbox) = channel::unbounded();
    /// let (ledger, entries) = channel::unbounded();
    /// let forward_one: Effect<()> = Effect::uninterruptible_mask(|restore| async move {
    ///     let Ok(order) = restore.apply(inbox.recv_effect::<Infallible>()).await;
    ///     ledger.send(order).await.unwrap();
    ///     Ok(())
    /// });
    /// orders.try_send(7).unwrap();
    /// assert_eq!(Runtime::new()?.block_on(forward_one), Ok(()));
    /// assert_eq!(entries.try_recv(), Ok(Some(7)));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "uninterruptibleMask")]
    #[track_caller]
    pub fn uninterruptible_mask<I: IntoEffect<A, E>>(
        f: impl FnOnce(Restore) -> I + Send + 'static,
    ) -> Self {
        Self::checked_step(Location::caller(), |run| {
            let mask = run.mask_until_return::<A, E>();
            Self::built(f(Restore { fiber: run.fiber.record.id, mask }), run.site)
        })
    }
}

/// The state of interruption from before an [`Effect::uninterruptible_mask`].
#[doc(alias = "Poll")]
#[derive(Clone, Copy, Debug)]
pub struct Restore {
    fiber: FiberId,
    mask: Mask,
}

impl Restore {
    /// Whether the code outside the mask sees its fiber's own interruption.
    pub(crate) fn lifts_every_mask(&self) -> bool {
        !self.mask.is_on()
    }

    /// Runs `effect` as interruptible as the code outside the mask is.
    ///
    /// In another fiber it never adds a mask, and never lifts that of a finalizer. It lifts that fiber's
    /// other masks if the code outside its own mask was interruptible.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let wait = Effect::<()>::uninterruptible_mask(|restore| restore.apply(Effect::never()));
    /// assert_eq!(TestRuntime::new(0).block_on(wait.timeout(Duration::from_secs(1))), Ok(None));
    /// ```
    #[track_caller]
    pub fn apply<A, E>(&self, effect: impl IntoEffect<A, E>) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let Self { fiber, mask } = *self;
        effect.into_effect().around(
            Location::caller(),
            move |run| run.set_mask(run.fiber.restored(mask, run.fiber.record.id == fiber)),
            |outer, exit, run| {
                run.end_mask(outer);
                Effect::done(exit)
            },
        )
    }
}
