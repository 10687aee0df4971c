//! A heap of deadlines from which any entry can be removed.
//!
//! Most timers are cancelled, so that is made cheap: it leaves a stale node in the heap. A stale node is
//! dropped when it comes to the top, or in a sweep once such nodes outnumber the others.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::task::Waker;

use slab::Slab;

/// Timers in order of deadline, then of insertion.
///
/// A key stays valid until [`remove`](Self::remove), even after its timer has fired.
#[derive(Debug, Default)]
pub(super) struct Store {
    /// Its top is never stale.
    heap: BinaryHeap<Reverse<Node>>,
    /// `None` once the timer has fired and left the heap.
    wakers: Slab<Option<Waker>>,
    /// By key. It tells a timer's node from the stale ones of earlier timers, and is zero if there is none.
    serials: Vec<u64>,
    /// The timers that have neither fired nor been removed.
    pending: usize,
    inserted: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Node {
    deadline: u64,
    serial: u64,
    key: usize,
}

/// Capacity that an empty store keeps for the next timers.
const KEPT_CAPACITY: usize = 1024;
/// Stale nodes that are never worth a sweep.
const FEW_STALE: usize = 32;

impl Node {
    fn is_live(&self, serials: &[u64]) -> bool {
        serials[self.key] == self.serial
    }
}

impl Store {
    pub(super) fn len(&self) -> usize {
        self.pending
    }

    pub(super) fn next_deadline(&self) -> Option<u64> {
        self.heap.peek().map(|node| node.0.deadline)
    }

    #[inline]
    pub(super) fn insert(&mut self, deadline: u64, waker: Waker) -> usize {
        self.inserted += 1;
        self.pending += 1;
        let serial = self.inserted;
        let key = self.wakers.insert(Some(waker));
        match self.serials.get_mut(key) {
            Some(old) => *old = serial,
            None => self.serials.push(serial),
        }
        self.heap.push(Reverse(Node { deadline, serial, key }));
        key
    }

    /// The timer's waker, which is `None` once it has fired.
    pub(super) fn waker_mut(&mut self, key: usize) -> &mut Option<Waker> {
        &mut self.wakers[key]
    }

    #[inline]
    pub(super) fn remove(&mut self, key: usize) -> Option<Waker> {
        let waker = self.wakers.remove(key);
        self.serials[key] = 0;
        if waker.is_some() {
            self.pending -= 1;
            self.drop_stale();
        }
        if self.wakers.is_empty() && self.wakers.capacity() > KEPT_CAPACITY {
            *self = Self::default();
        }
        waker
    }

    /// Fires the earliest timer if it is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<Waker> {
        self.next_deadline().filter(|deadline| *deadline <= now)?;
        let Reverse(node) = self.heap.pop()?;
        self.pending -= 1;
        self.drop_stale();
        self.wakers[node.key].take()
    }

    #[inline]
    fn drop_stale(&mut self) {
        if self.pending == 0 { self.heap.clear() } else { self.sweep() }
    }

    fn sweep(&mut self) {
        if self.heap.len() > 2 * self.pending + FEW_STALE {
            self.heap.retain(|node| node.0.is_live(&self.serials));
        }
        while self.heap.peek().is_some_and(|node| !node.0.is_live(&self.serials)) {
            self.heap.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_sorted_list_under_random_inserts_and_removals() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut store = Store::default();
        let mut live: Vec<(u64, usize)> = Vec::new();
        for _ in 0..20_000 {
            match rng.u8(..5) {
                0 if !live.is_empty() => {
                    let (_, key) = live.remove(rng.usize(..live.len()));
                    assert!(store.remove(key).is_some());
                }
                1 if !live.is_empty() => {
                    let (deadline, key) = live.remove(0);
                    assert!(store.pop_due(deadline - 1).is_none());
                    assert!(store.pop_due(deadline).is_some());
                    assert!(store.remove(key).is_none(), "equal deadlines fire in order");
                }
                _ => {
                    let deadline = rng.u64(1..500);
                    let key = store.insert(deadline, Waker::noop().clone());
                    live.insert(live.partition_point(|(d, _)| *d <= deadline), (deadline, key));
                }
            }
            assert_eq!(store.len(), live.len());
            assert_eq!(store.next_deadline(), live.first().map(|(deadline, _)| *deadline));
        }
    }

    #[test]
    fn cancelled_timers_do_not_pile_up_behind_one_that_stays() {
        let mut store = Store::default();
        store.insert(1, Waker::noop().clone());
        for _ in 0..10_000 {
            let key = store.insert(2, Waker::noop().clone());
            store.remove(key);
        }
        assert!(store.heap.len() <= 2 + FEW_STALE);
    }
}
