//! Who is in a primitive's queue, and whether the effect around it has been dropped.
//!
//! A drop cannot always drop the futures inside the effect: a branch may be running on another thread,
//! and a block lives until its finalizers have ended. It *revokes* them instead, by setting a flag
//! that their queues read under their own locks. So whatever is sent after the drop has returned finds
//! the flag set.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Current, Mask};
use crate::fiber::tree::Record;
use crate::turn;

/// Where an awaited effect tells the waiters in its blocks of a drop.
#[derive(Default)]
pub(crate) struct DropSignal {
    /// If not, it is the fiber's own effect, which has the flag in its record.
    pub(crate) is_awaited: bool,
    /// The deepest level that has been dropped, or zero. It is made when something joins a queue.
    dropped: Option<Arc<AtomicU32>>,
}

impl DropSignal {
    pub(super) const NONE: Self = Self { is_awaited: false, dropped: None };

    pub(crate) fn revoke(&self, level: u32) {
        if let Some(dropped) = &self.dropped {
            dropped.fetch_max(level, Ordering::Release);
        }
    }

    /// For an effect that has moved. The level of an old drop means nothing to its new waiters.
    pub(crate) fn forget_drop(&mut self) {
        self.dropped.take_if(|dropped| dropped.load(Ordering::Acquire) > 0);
    }

    /// Field by field, since loading both at once stalls the processor if one has just been written.
    #[inline]
    pub(crate) fn swap(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.is_awaited, &mut other.is_awaited);
        std::mem::swap(&mut self.dropped, &mut other.dropped);
    }

    #[inline]
    fn share(&mut self) -> Option<Arc<AtomicU32>> {
        self.is_awaited.then(|| Arc::clone(self.dropped.get_or_insert_default()))
    }
}

/// What a queue needs in order to tell whether some code has been revoked. By default it cannot be.
#[derive(Default)]
pub(crate) struct Waiter {
    mask: Mask,
    effect: Option<Arc<AtomicU32>>,
    record: Option<Arc<Record>>,
}

impl Waiter {
    /// Makes it stand for the running code. Call it on joining a queue, and on each poll that stays in it.
    ///
    /// Gives the raw id of the running fiber, if that is a task of its own. Otherwise zero.
    #[inline]
    pub(crate) fn renew(&mut self) -> u64 {
        if turn::is_droppable() {
            return self.renew_droppable();
        }
        self.clear();
        turn::current_fiber()
    }

    fn renew_droppable(&mut self) -> u64 {
        Current::with(|fiber| {
            let Some(fiber) = fiber else {
                self.clear();
                return 0;
            };
            let record = fiber.record;
            self.mask = fiber.mask.get();
            self.effect = fiber.drop_signal.borrow_mut().share();
            self.record = (record.is_revocable() && fiber.sees_revocation())
                .then(|| Arc::clone(fiber.record));
            if record.is_awaited_in_place() { 0 } else { record.id.raw() }
        })
    }

    /// Lets go of the code that it stands for.
    #[inline]
    pub(crate) fn clear(&mut self) {
        #[inline(never)]
        fn clear_now(waiter: &mut Waiter) {
            (waiter.effect, waiter.record) = (None, None);
        }
        if self.is_revocable() {
            clear_now(self);
        }
    }

    #[inline]
    pub(crate) fn is_revocable(&self) -> bool {
        self.effect.is_some() || self.record.is_some()
    }

    /// Whether it is unmasked in an effect that has been dropped, and so must be given nothing.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        let dropped = self.effect.as_ref().map_or(0, |dropped| dropped.load(Ordering::Acquire));
        (dropped > 0 && !self.mask.hides(dropped))
            || self.record.as_ref().is_some_and(|record| record.is_revoked())
    }

    /// [`is_revoked`](Self::is_revoked) for the running code. Call it under the primitive's lock.
    #[inline]
    pub(crate) fn is_current_revoked() -> bool {
        turn::is_droppable() && Current::with(|fiber| fiber.is_some_and(|fiber| fiber.is_revoked()))
    }
}
