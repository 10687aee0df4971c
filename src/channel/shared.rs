//! What the handles of one channel share: one lock, and a count of each kind of handle.
//!
//! The only foreign code that runs under the lock is a filter and the cloning of a waker. Items
//! and wakers are dropped, and wakers woken, after it is released.

use std::cell::Cell;
use std::fmt;

use super::state::State;
use crate::support::shim::atomic::{AtomicUsize, Ordering};
use crate::support::shim::{Mutex, MutexGuard};
use crate::support::site::Site;
use crate::support::wait_list::{self, Wakes};
use crate::turn::{self, Wait, WaitKind};

pub(super) const UNBOUNDED: usize = usize::MAX;

thread_local! {
    static IN_FILTER: Cell<bool> = const { Cell::new(false) };
}

pub(super) struct Shared<T> {
    state: Mutex<State<T>>,
    pub(super) senders: AtomicUsize,
    pub(super) receivers: AtomicUsize,
}

impl<T> Shared<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let state = Mutex::new(State::new(capacity));
        Self { state, senders: AtomicUsize::new(1), receivers: AtomicUsize::new(1) }
    }

    #[inline(always)]
    pub(super) fn with<R>(&self, f: impl FnOnce(&mut State<T>, &mut Wakes) -> R) -> R {
        refuse_inside_filter();
        wait_list::locked(&self.state, f)
    }

    pub(super) fn read<R>(&self, f: impl FnOnce(&State<T>) -> R) -> R {
        self.with(|state, wakes| {
            state.dismiss_revoked(wakes);
            f(state)
        })
    }

    /// For a caller that wakes after it has released a lock of its own.
    pub(super) fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock_backing_off()
    }

    pub(super) fn sender_count(&self) -> usize {
        self.senders.load(Ordering::Acquire)
    }

    pub(super) fn receiver_count(&self) -> usize {
        self.receivers.load(Ordering::Acquire)
    }

    pub(super) fn capacity(&self) -> Option<usize> {
        Some(self.read(State::capacity)).filter(|&capacity| capacity != UNBOUNDED)
    }

    #[inline]
    pub(super) fn wait(&self, kind: WaitKind, site: Option<Site>) -> Wait {
        Wait { kind, target: std::ptr::from_ref(self).addr() as u64, site }
    }

    pub(super) fn forget_wait(&self, kind: WaitKind) {
        turn::forget_wait(kind, self.wait(kind, None).target);
    }

    pub(super) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (len, closed, waiters) = self.read(|s| (s.len(), s.is_closed(), s.waiters()));
        let on_close = self.read(|state| state.cold.as_ref()?.on_close.clone());
        let waiters = waiters + on_close.map_or(0, |condition| condition.waiters());
        f.debug_struct(name)
            .field("len", &len)
            .field("capacity", &self.capacity())
            .field("closed", &closed)
            .field("waiters", &waiters)
            .finish()
    }
}

/// Runs a user's filter, under a channel's lock.
pub(super) fn run_filter(filter: impl FnOnce() -> bool) -> bool {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            IN_FILTER.set(false);
        }
    }
    IN_FILTER.set(true);
    let _leave = Leave;
    filter()
}

/// A filter would deadlock on its own channel, and two filters could on each other's.
#[inline]
pub(crate) fn refuse_inside_filter() {
    #[cold]
    fn refuse() {
        // Unwinding may drop handles, and a second panic would abort.
        IN_FILTER.set(false);
        panic!(
            "a channel was used inside a `filter_source` closure, which runs under a channel's lock"
        );
    }
    if IN_FILTER.get() {
        refuse();
    }
}
