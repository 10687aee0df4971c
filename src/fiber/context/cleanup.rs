//! Which drop the running code is cleaning up after, and waiting for such cleanup.
//!
//! A drop starts a cleanup, which lasts while any clone of its guard does. Each fiber that the cleanup
//! interrupts gets a clone, so it covers those that nothing else waits for.

use std::panic::Location;
use std::sync::Arc;

use super::Current;
use crate::fiber::tree::{Caller, CleanupGuard, CleanupWait, Record, ambient};

/// Waits for the cleanup that is going on in the background. Call it before a program exits, as the
/// process does not wait for that.
///
/// It covers what had been stopped before the call:
///
/// - every effect that was dropped outside a fiber and, inside one, those that the calling fiber dropped,
///   with the streams and [disconnected](crate::Effect::disconnect) effects inside them;
/// - every fiber from [`spawn`](crate::spawn), [`fork_daemon`](crate::fork_daemon) or a runtime's `spawn`
///   that has been interrupted, and every runtime that is shutting down.
///
/// It stops nothing itself, so it does not wait for a fiber that is still at work. Called from inside a
/// cleanup, it does not wait for that one.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, channel, wait_for_cleanup};
/// use futures::FutureExt;
///
/// # futures::executor::block_on(async {
/// let (log, lines) = channel::unbounded();
/// let flush = log.send_effect("flushed").ignore().delay(Duration::from_millis(1));
/// let work = Effect::<()>::never().ensuring(flush);
/// assert_eq!(work.into_future().now_or_never(), None); // polled once, and dropped
///
/// wait_for_cleanup().await;
/// assert_eq!(lines.try_recv(), Ok("flushed"));
/// # });
/// ```
///
/// # Cancel safety
/// Dropping the future only ends the wait.
#[track_caller]
pub fn wait_for_cleanup() -> impl Future<Output = ()> + Send + 'static {
    let site = Location::caller();
    let waits = Current::with(|fiber| {
        let caller = fiber.map(|fiber| Caller::new(fiber.record, &fiber.cleanups()));
        let own = fiber.map(|fiber| Arc::clone(&fiber.record.shared().cleanups));
        let orphans = fiber
            .filter(|fiber| fiber.orphan.borrow().is_none())
            .and_then(|fiber| fiber.cold().orphans.clone());
        // Virtual time cannot wait for the real world.
        let is_virtual = fiber.is_some_and(|fiber| fiber.record.shared().clock.is_virtual());
        let global = (!is_virtual).then(|| Arc::clone(&ambient::roots().shared().cleanups));
        [orphans, own, global].map(|set| set.map(|set| CleanupWait::new(set, caller.clone())))
    });
    async move {
        for wait in waits.iter().flatten() {
            wait.until_done(site).await;
        }
    }
}

impl Current<'_> {
    /// Counts the cleanup after something that is being dropped here, and that ran in `record`'s runtime.
    pub(crate) fn begin_cleanup(record: &Record) -> Arc<CleanupGuard> {
        Self::with(|fiber| match fiber {
            Some(fiber) => {
                let outer = fiber.cleanups();
                fiber.cold().orphans.get_or_insert_default().begin(None, outer)
            }
            None => record.shared().begin_cleanup(None, Vec::new()),
        })
    }

    /// The cleanups that the running code is part of.
    pub(crate) fn cleanups(&self) -> Vec<Arc<CleanupGuard>> {
        let mut cleanups = self.record.cleanups();
        cleanups.extend(self.orphan());
        cleanups
    }

    #[inline]
    pub(crate) fn is_in_cleanup(&self) -> bool {
        self.orphan.borrow().is_some() || self.record.is_in_cleanup()
    }

    /// Makes `other`, which the running code is about to interrupt, part of the same cleanups.
    #[inline]
    pub(crate) fn share_cleanup(&self, other: &Record) {
        if self.is_in_cleanup() {
            self.cleanups().into_iter().for_each(|guard| other.join_cleanup(guard));
        }
    }

    /// The cleanup of the dropped effect that is being polled, if one is.
    pub(crate) fn orphan(&self) -> Option<Arc<CleanupGuard>> {
        self.orphan.borrow().clone()
    }

    /// Runs `f`, which must not panic, as part of the cleanup of a dropped effect, if there is one.
    pub(crate) fn with_orphan<R>(
        &self,
        guard: Option<Arc<CleanupGuard>>,
        f: impl FnOnce() -> R,
    ) -> R {
        let outer = guard.map(|guard| self.orphan.replace(Some(guard)));
        let result = f();
        let _guard = outer.map(|outer| self.orphan.replace(outer));
        result
    }
}
