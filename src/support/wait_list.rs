//! Queues of waiters, in order of arrival, with removal from the middle in constant time.
//!
//! A list lives under its primitive's lock. A waiter's future owns its [`Key`] and alone removes
//! the entry. Others only take the entry out of its queue, which is how they say "served". Wakers
//! leave through a [`Wakes`], so that none is woken or dropped under that lock.

use std::cell::Cell;
use std::ops::{Index, IndexMut};
use std::task::Waker;

pub(crate) use super::linked_list::Key;
use super::linked_list::{LinkedList, Neighbours};
use super::shim::Mutex;
use super::unwind;

#[derive(Default)]
struct Entry<V> {
    value: V,
    is_used: bool,
    waker: Option<Waker>,
    queue: Option<u8>,
    neighbours: Neighbours,
}

impl<V> AsMut<Neighbours> for Entry<V> {
    #[inline]
    fn as_mut(&mut self) -> &mut Neighbours {
        &mut self.neighbours
    }
}

/// `QUEUES` queues of waiters that each carry a `V`, in one allocation.
pub(crate) struct WaitList<V, const QUEUES: usize = 1> {
    /// A vacant entry stays in place for the next waiter, since moving one stalls the processor.
    entries: Vec<Entry<V>>,
    /// The first vacant entry. The others follow by `next`.
    vacant: Option<Key>,
    len: u32,
    queues: [LinkedList; QUEUES],
}

/// The queue of a list that has just one.
pub(crate) const ONLY: u8 = 0;

impl<V: Default, const QUEUES: usize> WaitList<V, QUEUES> {
    pub(crate) const fn new() -> Self {
        Self { entries: Vec::new(), vacant: None, len: 0, queues: [LinkedList::EMPTY; QUEUES] }
    }

    /// The number of entries, queued or served.
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn front(&self, queue: u8) -> Option<Key> {
        self.queues[usize::from(queue)].front
    }

    #[inline]
    pub(crate) fn behind(&self, key: Key) -> Option<Key> {
        self.entries[key.index()].neighbours.next
    }

    #[inline]
    pub(crate) fn queue_of(&self, key: Key) -> Option<u8> {
        self.entries[key.index()].queue
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.iter().filter(|entry| entry.is_used).map(|entry| &entry.value)
    }

    #[inline]
    pub(crate) fn push(&mut self, queue: u8, waker: &Waker) -> Key {
        let key = self.insert(Some(waker.clone()));
        self.move_to_back(key, queue);
        key
    }

    /// Adds an entry that is in no queue. Its value is as the last waiter in its place left it.
    #[inline]
    pub(crate) fn insert(&mut self, waker: Option<Waker>) -> Key {
        let key = self.vacant.unwrap_or_else(|| self.grow());
        let entry = &mut self.entries[key.index()];
        self.vacant = entry.neighbours.next.take();
        self.len += 1;
        entry.is_used = true;
        entry.waker = waker;
        key
    }

    #[cold]
    fn grow(&mut self) -> Key {
        if self.entries.capacity() == 0 {
            // Most primitives never see a second waiter.
            self.entries.reserve_exact(1);
        }
        self.entries.push(Entry::default());
        Key::new(self.entries.len() - 1)
    }

    #[inline]
    pub(crate) fn move_to_back(&mut self, key: Key, queue: u8) {
        self.dequeue(key);
        self.entries[key.index()].queue = Some(queue);
        self.queues[usize::from(queue)].push_back(&mut self.entries, key);
    }

    pub(crate) fn move_to_front(&mut self, key: Key, queue: u8) {
        self.dequeue(key);
        self.entries[key.index()].queue = Some(queue);
        self.queues[usize::from(queue)].push_front(&mut self.entries, key);
    }

    /// Wakes the entry, unless that has been done since it last set its waker.
    #[inline]
    pub(crate) fn wake(&mut self, key: Key, wakes: &mut Wakes) {
        wakes.push(self.entries[key.index()].waker.take());
    }

    pub(crate) fn wake_and_keep_waker(&self, key: Key, wakes: &mut Wakes) {
        wakes.push(self.entries[key.index()].waker.clone());
    }

    #[inline]
    pub(crate) fn set_waker(&mut self, key: Key, waker: &Waker, wakes: &mut Wakes) {
        wakes.discard(unwind::replace_waker(&mut self.entries[key.index()].waker, waker));
    }

    /// Takes the entry out of its queue, if it is in one.
    #[inline]
    pub(crate) fn dequeue(&mut self, key: Key) {
        if let Some(queue) = self.entries[key.index()].queue.take() {
            self.queues[usize::from(queue)].remove(&mut self.entries, key);
        }
    }

    /// Takes the entry out of its queue and wakes it.
    #[inline]
    pub(crate) fn serve(&mut self, key: Key, wakes: &mut Wakes) -> &mut V {
        self.dequeue(key);
        let entry = &mut self.entries[key.index()];
        wakes.push(entry.waker.take());
        &mut entry.value
    }

    #[inline(never)]
    pub(crate) fn serve_all(&mut self, queue: u8, wakes: &mut Wakes) {
        while let Some(key) = self.front(queue) {
            self.serve(key, wakes);
        }
    }

    /// Wakes a whole queue, and leaves everybody in place.
    pub(crate) fn nudge_all(&mut self, queue: u8, wakes: &mut Wakes) {
        let mut cursor = self.front(queue);
        while let Some(key) = cursor {
            let entry = &mut self.entries[key.index()];
            wakes.push(entry.waker.take());
            cursor = entry.neighbours.next;
        }
    }

    /// The caller must empty the value, or the vacant entry keeps it alive.
    #[inline]
    pub(crate) fn remove(&mut self, key: Key, wakes: &mut Wakes) -> &mut V {
        self.dequeue(key);
        let entry = &mut self.entries[key.index()];
        assert!(std::mem::take(&mut entry.is_used), "an entry is removed once");
        wakes.discard(entry.waker.take());
        entry.neighbours.next = self.vacant.replace(key);
        self.len -= 1;
        &mut entry.value
    }
}

impl<V, const QUEUES: usize> Index<Key> for WaitList<V, QUEUES> {
    type Output = V;

    #[inline]
    fn index(&self, key: Key) -> &V {
        &self.entries[key.index()].value
    }
}

impl<V, const QUEUES: usize> IndexMut<Key> for WaitList<V, QUEUES> {
    #[inline]
    fn index_mut(&mut self, key: Key) -> &mut V {
        &mut self.entries[key.index()].value
    }
}

thread_local! {
    /// Kept between uses, so that waking several waiters allocates nothing.
    static SPARE: Cell<Option<Box<Spill>>> = const { Cell::new(None) };
}

/// The most wakers that a thread keeps room for.
const SPARE_LIMIT: usize = 1024;

/// The wakers that one hold of a lock gave up. Dropping it wakes them, in order.
pub(crate) struct Wakes {
    first: Option<Waker>,
    rest: Option<Box<Spill>>,
    stale: Option<Waker>,
}

/// The wakers after the first. They are boxed, so that a `Wakes` is quick to make and to check.
#[derive(Default)]
struct Spill(Vec<Waker>);

/// Runs `f` under `lock`, and afterwards wakes what it collected, even if it panics.
#[inline(always)]
pub(crate) fn locked<S, R>(lock: &Mutex<S>, f: impl FnOnce(&mut S, &mut Wakes) -> R) -> R {
    let mut wakes = Wakes { first: None, rest: None, stale: None };
    let result = f(&mut lock.lock_backing_off(), &mut wakes);
    if wakes.rest.is_none() && wakes.stale.is_none() {
        let only = wakes.first.take();
        // It is empty, and its destructor is not inlined.
        std::mem::forget(wakes);
        if let Some(only) = only {
            unwind::wake(only);
        }
    }
    result
}

impl Wakes {
    #[inline]
    pub(crate) fn push(&mut self, waker: Option<Waker>) {
        match (&self.first, waker) {
            (None, Some(waker)) => _ = self.first.get_or_insert(waker),
            (Some(_), Some(waker)) => self.spill(waker),
            (_, None) => {}
        }
    }

    #[cold]
    fn spill(&mut self, waker: Waker) {
        let spare = || SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        self.rest.get_or_insert_with(spare).0.push(waker);
    }

    #[inline]
    pub(crate) fn discard(&mut self, waker: Option<Waker>) {
        match (&self.stale, waker) {
            (None, Some(waker)) => self.stale = Some(waker),
            // A second is rare, and a needless wake does no harm.
            (_, waker) => self.push(waker),
        }
    }

    #[cold]
    fn wake_rest(mut rest: Box<Spill>) {
        rest.0.drain(..).for_each(unwind::wake);
        if rest.0.capacity() <= SPARE_LIMIT {
            // A thread that is exiting has no use for it.
            let _ = SPARE.try_with(|spare| spare.set(Some(rest)));
        }
    }
}

impl Drop for Wakes {
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            unwind::wake(first);
            if let Some(rest) = self.rest.take() {
                Self::wake_rest(rest);
            }
        }
        if let Some(stale) = self.stale.take() {
            unwind::contain(|| drop(stale));
        }
    }
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn queues_keep_their_order_under_random_removal() {
        let list = Mutex::new(WaitList::<u32, 2>::new());
        let mut expected = [VecDeque::new(), VecDeque::new()];
        let mut rng = fastrand::Rng::with_seed(1);
        for value in 0..2000 {
            let queue = rng.u8(..2);
            let expected = &mut expected[usize::from(queue)];
            locked(&list, |list, wakes| {
                if expected.is_empty() || rng.bool() {
                    let key = list.push(queue, Waker::noop());
                    list[key] = value;
                    expected.push_back((key, value));
                } else {
                    let (key, value) = expected.remove(rng.usize(..expected.len())).unwrap();
                    if rng.bool() {
                        list.serve(key, wakes);
                        assert_eq!(list.queue_of(key), None);
                    }
                    assert_eq!(*list.remove(key, wakes), value);
                }
                let keys = std::iter::successors(list.front(queue), |&key| list.behind(key));
                assert!(keys.map(|key| (key, list[key])).eq(expected.iter().copied()));
            });
        }
        assert_eq!(list.lock().len(), expected[0].len() + expected[1].len());
    }
}
