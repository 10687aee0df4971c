//! Who is in a primitive's queue, and whether the effect around it has been dropped.

use super::Current;

/// The running code, as a queue remembers it.
#[derive(Default)]
pub(crate) struct Waiter {
    fiber: u64,
}

impl Waiter {
    /// Call it on joining a queue, and again on each poll that stays in it.
    #[inline]
    pub(crate) fn current() -> Self {
        Current::with(|fiber| {
            let fiber = fiber.filter(|fiber| !fiber.record.is_awaited_in_place());
            Self { fiber: fiber.map_or(0, |fiber| fiber.record.id.raw()) }
        })
    }

    /// The raw id of its fiber, if that is a task of its own. Otherwise zero.
    #[inline]
    pub(crate) fn fiber(&self) -> u64 {
        self.fiber
    }

    /// Whether it is unmasked in an effect that has been dropped, and so must be given nothing.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        false
    }

    /// [`is_revoked`](Self::is_revoked) for the running code. Call it under the primitive's lock.
    #[inline]
    pub(crate) fn is_current_revoked() -> bool {
        Current::with(|fiber| fiber.is_some_and(Current::is_unwanted))
    }
}
