//! A heap of deadlines from which any entry can be removed.

use std::task::Waker;

use slab::Slab;

/// Timers in order of deadline, then of insertion.
///
/// A key stays valid until [`remove`](Self::remove), even after its timer has fired.
#[derive(Debug, Default)]
pub(super) struct Store {
    heap: Vec<Node>,
    entries: Slab<Entry>,
    inserted: u64,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    order: (u64, u64),
    key: usize,
}

#[derive(Debug)]
struct Entry {
    position: usize,
    /// `None` once the timer has fired and left the heap.
    waker: Option<Waker>,
}

/// Capacity that an empty store keeps for the next timers.
const KEPT_CAPACITY: usize = 1024;

impl Store {
    pub(super) fn len(&self) -> usize {
        self.heap.len()
    }

    pub(super) fn next_deadline(&self) -> Option<u64> {
        self.heap.first().map(|node| node.order.0)
    }

    pub(super) fn insert(&mut self, deadline: u64, waker: Waker) -> usize {
        let position = self.heap.len();
        let key = self.entries.insert(Entry { position, waker: Some(waker) });
        self.inserted += 1;
        let node = Node { order: (deadline, self.inserted), key };
        self.heap.push(node);
        self.settle(node, position);
        key
    }

    /// The timer's waker, which is `None` once it has fired.
    pub(super) fn waker_mut(&mut self, key: usize) -> &mut Option<Waker> {
        &mut self.entries[key].waker
    }

    pub(super) fn remove(&mut self, key: usize) -> Option<Waker> {
        let entry = self.entries.remove(key);
        if entry.waker.is_some() {
            self.unlink(entry.position);
        }
        if self.entries.is_empty() && self.entries.capacity() > KEPT_CAPACITY {
            *self = Self::default();
        }
        entry.waker
    }

    /// Fires the earliest timer if it is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<Waker> {
        let key = self.heap.first().filter(|node| node.order.0 <= now)?.key;
        self.unlink(0);
        self.entries[key].waker.take()
    }

    fn unlink(&mut self, position: usize) {
        if let Some(last) = self.heap.pop().filter(|_| position < self.heap.len()) {
            self.settle(last, position);
        }
    }

    /// Moves the hole at `position` up or down to where `node` belongs, and fills it.
    fn settle(&mut self, node: Node, mut position: usize) {
        while position > 0 && node.order < self.heap[(position - 1) / 2].order {
            let parent = (position - 1) / 2;
            self.place(self.heap[parent], position);
            position = parent;
        }
        while let Some(child) = self.earlier_child(position) {
            if node.order < self.heap[child].order {
                break;
            }
            self.place(self.heap[child], position);
            position = child;
        }
        self.place(node, position);
    }

    fn earlier_child(&self, position: usize) -> Option<usize> {
        let left = 2 * position + 1;
        let order = self.heap.get(left)?.order;
        Some(left + usize::from(self.heap.get(left + 1).is_some_and(|right| right.order < order)))
    }

    fn place(&mut self, node: Node, position: usize) {
        self.heap[position] = node;
        self.entries[node.key].position = position;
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
            assert_eq!(store.next_deadline(), live.first().map(|(deadline, _)| *deadline));
        }
    }
}
