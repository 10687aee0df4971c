//! Calling code that may panic from places that must carry on.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

pub(crate) type Payload = Box<dyn Any + Send>;

#[inline]
pub(crate) fn catch<R>(f: impl FnOnce() -> R) -> Result<R, Payload> {
    catch_unwind(AssertUnwindSafe(f))
}

/// Runs `f` where a panic has nobody to go to. The panic hook has already printed it.
#[inline]
pub(crate) fn contain(f: impl FnOnce()) {
    if let Err(payload) = catch(f) {
        // A payload's own destructor may panic too.
        std::mem::forget(catch(|| drop(payload)));
    }
}

/// Wakes a waker that is not ours, so that its panic cannot strand the waiters after it.
#[inline]
pub(crate) fn wake(waker: Waker) {
    contain(|| waker.wake());
}

/// Stores `waker` in `slot` and returns the one it replaced, to be dropped outside any lock.
#[inline]
#[must_use]
pub(crate) fn replace_waker(slot: &mut Option<Waker>, waker: &Waker) -> Option<Waker> {
    match slot {
        Some(current) if current.will_wake(waker) => None,
        _ => slot.replace(waker.clone()),
    }
}
