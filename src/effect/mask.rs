//! Holding interruption off.

use std::fmt::Debug;
use std::panic::Location;

use crate::cause::FiberId;
use crate::fiber::{Effect, IntoEffect};

/// # Masks
///
/// A mask defers interruption from outside it. Forks, races and timeouts inside it work as usual.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Once this effect has started, it runs to its end.
    #[track_caller]
    pub fn uninterruptible(self) -> Self {
        Self::uninterruptible_mask(|_| self)
    }

    /// Masks the effect that `f` builds, but for the parts that it passes to [`Restore::apply`].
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
    #[track_caller]
    pub fn uninterruptible_mask<I: IntoEffect<A, E>>(
        f: impl FnOnce(Restore) -> I + Send + 'static,
    ) -> Self {
        Self::checked_step(Location::caller(), |run| {
            let floor = run.mask_until_return::<A, E>();
            Self::built(f(Restore { fiber: run.fiber.record.id, floor }), run.site)
        })
    }
}

/// The state of interruption from before an [`Effect::uninterruptible_mask`].
#[derive(Clone, Copy, Debug)]
pub struct Restore {
    fiber: FiberId,
    floor: u32,
}

impl Restore {
    /// Runs `effect` as interruptible as the code outside the mask is.
    ///
    /// In a fiber that was forked inside the mask, it never adds a mask.
    #[track_caller]
    pub fn apply<A, E>(&self, effect: impl IntoEffect<A, E>) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let Self { fiber, floor } = *self;
        effect.into_effect().around(
            Location::caller(),
            move |run| {
                let is_same_fiber = run.fiber.record.id == fiber;
                let highest =
                    if is_same_fiber { run.fiber.strand.get().depth + 1 } else { run.floor() };
                run.set_floor(floor.min(highest))
            },
            |floor, exit, run| {
                run.set_floor(floor);
                Effect::done(exit)
            },
        )
    }
}
