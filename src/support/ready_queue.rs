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

    /// Gives every key to `take`, which runs under the lock. The next key wakes `owner`.
    #[inline]
    pub(crate) fn drain(&self, owner: &Waker, take: impl FnMut(usize)) {
        // Under one lock, so that each key is either taken or followed by a wake.
        let mut state = self.0.lock();
        state.keys.drain(..).for_each(take);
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

#[cfg(all(test, fibrant_loom))]
mod models {
    use std::future::poll_fn;
    use std::task::Poll;

    use super::*;
    use crate::support::modelling::model;
    use crate::support::shim::atomic::AtomicUsize;

    #[test]
    fn the_owner_sees_what_came_before_each_wake() {
        model(|| {
            let (queue, progress) = (ReadyQueue::default(), Arc::new(AtomicUsize::new(0)));
            let member = queue.waker_for(0);
            let (waker, steps) = (Arc::clone(&member), Arc::clone(&progress));
            let source = loom::thread::spawn(move || {
                for step in 1..=2 {
                    steps.store(step, Ordering::Relaxed);
                    waker.wake_by_ref();
                }
            });
            loom::future::block_on(poll_fn(|cx| {
                let mut is_woken = false;
                queue.drain(cx.waker(), |_| is_woken = true);
                if !is_woken {
                    return Poll::Pending;
                }
                member.rearm();
                if progress.load(Ordering::Relaxed) == 2 { Poll::Ready(()) } else { Poll::Pending }
            }));
            source.join().unwrap();
        });
    }
}
