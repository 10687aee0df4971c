//! The members of a set that are ready, in the order they became so.
//!
//! A member queues its key from any thread, which wakes the set's owner. A future does so through a waker.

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
    /// How many keys may yet be queued without waking the owner, unless one is urgent.
    quiet_keys: usize,
    /// Is woken by the next of those keys, in the owner's place.
    deputy: Option<Waker>,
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

/// The means to queue one key.
pub(crate) struct KeySender {
    queue: Arc<Mutex<State>>,
    key: usize,
}

/// It queues its key once, and again after each [`rearm`](Self::rearm).
pub(crate) struct KeyWaker {
    sender: KeySender,
    is_queued: AtomicBool,
}

impl ReadyQueue {
    #[inline]
    pub(crate) fn sender_for(&self, key: usize) -> KeySender {
        KeySender { queue: Arc::clone(&self.0), key }
    }

    pub(crate) fn waker_for(&self, key: usize) -> Arc<KeyWaker> {
        Arc::new(KeyWaker { sender: self.sender_for(key), is_queued: AtomicBool::new(false) })
    }

    /// Has `deputy` woken by the first key that the owner puts off hearing of.
    pub(crate) fn set_deputy(&self, deputy: Waker) {
        let _stale = self.0.lock().deputy.replace(deputy);
    }

    /// The oldest key.
    #[inline]
    pub(crate) fn pop(&self) -> Option<usize> {
        self.0.lock().pop()
    }

    /// The oldest key. If there is none, `owner` is woken once there are `count`, or an urgent one.
    #[inline]
    pub(crate) fn pop_or_wait(&self, owner: &Waker, count: usize) -> Option<usize> {
        // Under one lock, so that each key is either taken or counted.
        let mut state = self.0.lock();
        if let Some(key) = state.pop() {
            return Some(key);
        }
        state.quiet_keys = count - 1;
        let _stale = unwind::replace_waker(&mut state.owner, owner);
        drop(state);
        None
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

impl KeySender {
    /// An urgent key wakes the owner, however many that is waiting for.
    #[inline]
    pub(crate) fn send(&self, is_urgent: bool) {
        let mut state = self.queue.lock();
        state.keys.push(self.key);
        let woken = if !is_urgent && state.quiet_keys > 0 {
            state.quiet_keys -= 1;
            state.deputy.take()
        } else {
            state.owner.take()
        };
        drop(state);
        if let Some(woken) = woken {
            unwind::wake(woken);
        }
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
        if !self.is_queued.swap(true, Ordering::AcqRel) {
            self.sender.send(true);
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
                assert_eq!(queue.pop(), expected.pop_front());
            }
            assert!(queue.0.lock().keys.len() <= 2 * expected.len());
        }
        queue.drain(Waker::noop(), |key| assert_eq!(Some(key), expected.pop_front()));
        assert_eq!((queue.pop(), expected.len()), (None, 0));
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

    #[test]
    fn an_owner_that_waits_for_several_keys_is_woken_by_the_last_or_an_urgent_one() {
        /// Two keys are sent, of the `EXPECTED` that the owner waits for.
        fn check<const EXPECTED: usize>() {
            let queue = ReadyQueue::default();
            let senders = [0, 1].map(|key| {
                let (sender, is_urgent) = (queue.sender_for(key), key == 1 && EXPECTED > 2);
                loom::thread::spawn(move || sender.send(is_urgent))
            });
            let mut taken = Vec::new();
            loom::future::block_on(poll_fn(|cx| {
                while taken.len() < EXPECTED && !(EXPECTED > 2 && taken.contains(&1)) {
                    match queue.pop_or_wait(cx.waker(), EXPECTED - taken.len()) {
                        Some(key) => taken.push(key),
                        None => return Poll::Pending,
                    }
                }
                Poll::Ready(())
            }));
            senders.into_iter().for_each(|sender| sender.join().unwrap());
            taken.extend(queue.pop());
            taken.sort_unstable();
            assert_eq!(taken, [0, 1]);
        }
        model(check::<2>);
        model(check::<3>);
    }
}
