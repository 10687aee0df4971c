//! A name for running code that lasts across its waits.

use std::task::Waker;

/// A fiber, a tokio task, or a task of some other executor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TaskId(pub(crate) u64);

impl TaskId {
    const TOKIO: u64 = 1 << 60;

    /// The fiber whose turn it is.
    #[inline]
    pub(crate) fn of_fiber() -> Option<Self> {
        Some(Self(super::current_fiber())).filter(|fiber| fiber.0 != 0)
    }

    /// The tokio task with this number.
    pub(crate) fn of_tokio(number: u64) -> Self {
        Self(Self::TOKIO | (number % Self::TOKIO))
    }

    /// The task that `waker` wakes, for an executor that has no ids.
    #[inline]
    pub(crate) fn of_waker(waker: &Waker) -> Self {
        Self(waker.data().addr() as u64 % Self::TOKIO)
    }

    /// Any of its low bits are well mixed, although addresses share theirs.
    #[inline]
    pub(crate) fn hash(self) -> usize {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize
    }
}
