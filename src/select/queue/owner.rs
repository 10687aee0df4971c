//! Whose a queue entry is.

use std::task::Waker;

use crate::fiber::{Current, DropWatch};
use crate::tokio_context::task_number;
use crate::turn::{self, TaskId};

/// The code that last polled a wait.
#[derive(Default)]
pub(crate) struct Owner {
    pub(super) watch: DropWatch,
    pub(crate) task: TaskId,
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
        let task = match self.watch.renew() {
            0 => task_number().map_or_else(|| TaskId::of_waker(waker), TaskId::of_tokio),
            fiber => TaskId(fiber),
        };
        // After a move, it must not release the lone wait of its new fiber.
        self.is_lone_wait &= std::mem::replace(&mut self.task, task) == task;
        #[cfg(all(test, fibrant_loom))]
        {
            self.switch = super::Revocation::current();
        }
    }

    /// Makes this, which has just been renewed, the one *lone wait* that a fiber can have among all queues.
    /// It fails if the fiber has one, or if the task is not a fiber.
    #[inline(always)]
    pub(super) fn claim_lone_wait(&mut self) -> bool {
        self.is_lone_wait = self.is_running_fiber() && !set_lone_wait(true);
        self.is_lone_wait
    }

    /// A wait that ends outside its fiber is never released. That only costs the fiber's later waits time.
    #[inline(always)]
    pub(super) fn release_lone_wait(&mut self) {
        if std::mem::take(&mut self.is_lone_wait) && self.is_running_fiber() {
            set_lone_wait(false);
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
        self.watch.clear();
    }

    /// Whether [`is_revoked`](Self::is_revoked) can become true without a poll.
    #[inline]
    pub(super) fn is_revocable(&self) -> bool {
        #[cfg(all(test, fibrant_loom))]
        if self.switch.is_some() {
            return true;
        }
        self.watch.is_revocable()
    }

    /// Whether it is in an effect that has been dropped. This can become true at any moment.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        #[cfg(all(test, fibrant_loom))]
        if self.switch.as_ref().is_some_and(super::Revocation::is_set) {
            return true;
        }
        self.watch.is_revoked()
    }

    /// [`is_revoked`](Self::is_revoked) for the running code. Call it under the primitive's lock, so
    /// that whoever has dropped the effect and then uses the primitive comes after what it allows.
    #[inline]
    pub(crate) fn is_current_revoked() -> bool {
        #[cfg(all(test, fibrant_loom))]
        if super::Revocation::current().is_some_and(|switch| switch.is_set()) {
            return true;
        }
        DropWatch::is_current_revoked()
    }
}

/// Says whether the running fiber, of which there must be one, has a lone wait. Returns what it said before.
#[inline]
fn set_lone_wait(has_one: bool) -> bool {
    Current::with(|fiber| fiber.is_some_and(|fiber| fiber.record.set_lone_wait(has_one)))
}
