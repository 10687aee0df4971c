//! Whose a queue entry is.

use std::task::Waker;

use crate::fiber::{Current, Waiter};
use crate::turn;

/// The unit that runs one poll at a time: a fiber, else a tokio task, else whatever a waker wakes.
///
/// It is one word. The id of a fiber has one of the top three bits set, so the others use those below.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TaskId(pub(super) u64);

impl TaskId {
    /// Marks the id of a tokio task.
    const TOKIO: u64 = 1 << 60;

    /// The task that is polling with `waker`.
    pub(crate) fn current(waker: &Waker) -> Self {
        Owner::current(waker).task
    }

    /// Ids are counters and addresses that nobody outside chooses, so one multiplication is enough.
    #[inline]
    pub(super) fn hash(self) -> usize {
        // The high bits of a product are the well-mixed ones.
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize
    }

    fn outside_fiber(waker: &Waker) -> Self {
        match crate::tokio_context::task_number() {
            Some(task) => Self(Self::TOKIO | (task % Self::TOKIO)),
            None => Self(waker.data().addr() as u64 % Self::TOKIO),
        }
    }
}

/// The code that last polled a wait.
#[derive(Default)]
pub(crate) struct Owner {
    waiter: Waiter,
    pub(crate) task: TaskId,
    /// Set by a poll from revoked code, which may be other code than `waiter` describes.
    pub(super) was_polled_revoked: bool,
    /// Whether `task` is a fiber whose lone wait this is.
    is_lone_wait: bool,
    #[cfg(all(test, fibrant_loom))]
    switch: Option<super::Revocation>,
}

impl Owner {
    #[inline]
    pub(crate) fn current(waker: &Waker) -> Self {
        let mut owner = Self::default();
        owner.renew(waker);
        owner
    }

    /// Makes the running code the owner. That is quicker in place than by a copy.
    #[inline]
    pub(crate) fn renew(&mut self, waker: &Waker) {
        let task = match self.waiter.renew() {
            0 => TaskId::outside_fiber(waker),
            fiber => TaskId(fiber),
        };
        // After a move, it must not release the lone wait of its new fiber.
        self.is_lone_wait &= std::mem::replace(&mut self.task, task) == task;
        self.was_polled_revoked = false;
        #[cfg(all(test, fibrant_loom))]
        {
            self.switch = super::Revocation::current();
        }
    }

    /// Makes this, which has just been renewed, the one *lone wait* that a fiber can have among all queues.
    /// It fails if the fiber has one, or if the task is not a fiber.
    #[inline(always)]
    pub(super) fn claim_lone_wait(&mut self) -> bool {
        self.is_lone_wait = self.is_running_fiber() && !Current::set_lone_wait(true);
        self.is_lone_wait
    }

    /// A wait that ends outside its fiber is never released. That only costs the fiber's later waits time.
    #[inline(always)]
    pub(super) fn release_lone_wait(&mut self) {
        if std::mem::take(&mut self.is_lone_wait) && self.is_running_fiber() {
            Current::set_lone_wait(false);
        }
    }

    #[inline]
    fn is_running_fiber(&self) -> bool {
        // The task of a waker that has no data is zero too.
        self.task.0 != 0 && self.task.0 == turn::current_fiber()
    }

    /// For an owner whose wait is over, so that it keeps no fiber in memory.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.waiter.clear();
    }

    /// Whether [`is_revoked`](Self::is_revoked) can become true without a poll.
    #[inline]
    pub(super) fn is_revocable(&self) -> bool {
        #[cfg(all(test, fibrant_loom))]
        if self.switch.is_some() {
            return true;
        }
        self.waiter.is_revocable()
    }

    /// Whether it is in an effect that has been dropped. This can become true at any moment.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        #[cfg(all(test, fibrant_loom))]
        if self.switch.as_ref().is_some_and(super::Revocation::is_set) {
            return true;
        }
        self.was_polled_revoked || self.waiter.is_revoked()
    }

    /// [`is_revoked`](Self::is_revoked) for the running code. Call it under the primitive's lock, so
    /// that whoever has dropped the effect and then uses the primitive comes after what it allows.
    #[inline]
    pub(crate) fn is_current_revoked() -> bool {
        #[cfg(all(test, fibrant_loom))]
        if super::Revocation::current().is_some_and(|switch| switch.is_set()) {
            return true;
        }
        Waiter::is_current_revoked()
    }
}
