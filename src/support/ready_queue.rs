//! The members of a set that have been woken, in that order.
//!
//! Each member has a waker of its own, which queues its key from any thread and wakes the set's owner.

use std::sync::Arc;
use std::task::{Wake, Waker};

use smallvec::SmallVec;

use super::shim::Mutex;
use super::shim::atomic::{AtomicBool, Ordering};
use super::unwind;

#[derive(Default)]
pub(crate) struct ReadyQueue(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Most sets are small, and so allocate nothing here.
    keys: SmallVec<[usize; 2]>,
    /// How many keys at the front have been taken.
    taken: usize,
    owner: Option<Waker>,
}

impl State {
    #[inline]
    fn pop(&mut self) -> Option<usize> {
        let key = *self.keys.get(self.taken)?;
        self.taken += 1;
        // No more keys are moved than have been taken, so the cost stays constant on average.
        let left = self.keys.len() - self.taken;
        if left == 0 {
            self.taken = 0;
            self.keys.clear();
        } else if left < self.taken {
            self.keys.copy_within(std::mem::take(&mut self.taken).., 0);
            self.keys.truncate(left);
        }
        Some(key)
    }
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
        let key = state.pop();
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
        let taken = std::mem::take(&mut state.taken);
        state.keys[taken..].iter().copied().for_each(take);
        state.keys.clear();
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
        state.keys.push(self.key);
        let owner = state.owner.take();
        drop(state);
        if let Some(owner) = owner {
            unwind::wake(owner);
        }
    }
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn keeps_its_order_and_its_size_when_it_is_never_empty() {
        let (queue, mut expected) = (ReadyQueue::default(), VecDeque::new());
        let mut rng = fastrand::Rng::with_seed(5);
        for key in 0..5000 {
            if expected.len() < 2 || (expected.len() < 9 && rng.bool()) {
                queue.waker_for(key).wake();
                expected.push_back(key);
            } else {
                assert_eq!(queue.pop(None), expected.pop_front());
            }
            assert!(queue.0.lock().keys.len() <= 2 * expected.len());
        }
        queue.drain(Waker::noop(), |key| assert_eq!(Some(key), expected.pop_front()));
        assert_eq!((queue.pop(None), expected.len()), (None, 0));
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
