//! Whose a queue entry is.

use std::task::Waker;

use crate::fiber::Waiter;

/// The unit that runs one poll at a time: a fiber, else a tokio task, else whatever a waker wakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TaskId {
    Fiber(u64),
    #[cfg(feature = "tokio")]
    Tokio(tokio::task::Id),
    Waker(usize),
}

impl TaskId {
    /// The task that is polling with `waker`.
    pub(crate) fn current(waker: &Waker) -> Self {
        Self::of(&Waiter::current(), waker)
    }

    #[inline]
    fn of(waiter: &Waiter, waker: &Waker) -> Self {
        match waiter.fiber() {
            0 => Self::outside_fiber(waker),
            fiber => Self::Fiber(fiber),
        }
    }

    fn outside_fiber(waker: &Waker) -> Self {
        #[cfg(feature = "tokio")]
        if let Some(task) = tokio::task::try_id() {
            return Self::Tokio(task);
        }
        Self::Waker(waker.data().addr())
    }
}

/// The code that last polled a wait.
pub(crate) struct Owner {
    waiter: Waiter,
    pub(crate) task: TaskId,
    /// Set by a poll from revoked code, which may be other code than `waiter` describes.
    pub(super) was_polled_revoked: bool,
    #[cfg(all(test, fibrant_loom))]
    switch: Option<super::Revocation>,
}

impl Owner {
    #[inline]
    pub(crate) fn current(waker: &Waker) -> Self {
        let waiter = Waiter::current();
        Self {
            task: TaskId::of(&waiter, waker),
            waiter,
            was_polled_revoked: false,
            #[cfg(all(test, fibrant_loom))]
            switch: super::Revocation::current(),
        }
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
