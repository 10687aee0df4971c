//! The members of a set that have been woken, in that order.
//!
//! Each member has a waker of its own, which queues its key from any thread and wakes the set's owner.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Wake, Waker};

use super::shim::Mutex;
use super::shim::atomic::{AtomicBool, Ordering};
use super::unwind;

#[derive(Default)]
pub(crate) struct ReadyQueue(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    keys: VecDeque<usize>,
    owner: Option<Waker>,
}

/// It queues its key once, and again after each [`rearm`](Self::rearm).
pub(crate) struct KeyWaker {
    queue: Arc<Mutex<State>>,
    key: usize,
    is_queued: AtomicBool,
}

impl ReadyQueue {
    pub(crate) fn waker_for(&self, key: usize) -> Arc<KeyWaker> {
        Arc::new(KeyWaker { queue: Arc::clone(&self.0), key, is_queued: AtomicBool::new(false) })
    }

    /// The oldest key. If there is none, the next wakes `owner`.
    #[inline]
    pub(crate) fn pop(&self, owner: Option<&Waker>) -> Option<usize> {
        let mut state = self.0.lock();
        let key = state.keys.pop_front();
        let owner = owner.filter(|_| key.is_none());
        let _stale = owner.and_then(|owner| unwind::replace_waker(&mut state.owner, owner));
        drop(state);
        key
    }

    /// Moves every key to the end of `keys`. The next wakes `owner`.
    pub(crate) fn drain_into(&self, keys: &mut VecDeque<usize>, owner: &Waker) {
        // Under one lock, so that each key is either taken or followed by a wake.
        let mut state = self.0.lock();
        keys.append(&mut state.keys);
        let _stale = unwind::replace_waker(&mut state.owner, owner);
        drop(state);
    }
}

impl KeyWaker {
    /// Call it just before polling the member, so that a wake during that poll is not lost.
    #[inline]
    pub(crate) fn rearm(&self) {
        if self.is_queued.load(Ordering::Relaxed) {
            // A swap, so that the poll sees what was done before any wake that found the flag set.
            self.is_queued.swap(false, Ordering::AcqRel);
        }
    }
}

impl Wake for KeyWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    #[inline]
    fn wake_by_ref(self: &Arc<Self>) {
        if self.is_queued.swap(true, Ordering::AcqRel) {
            return;
        }
        let mut state = self.queue.lock();
        state.keys.push_back(self.key);
        let owner = state.owner.take();
        drop(state);
        if let Some(owner) = owner {
            unwind::wake(owner);
        }
    }
}
