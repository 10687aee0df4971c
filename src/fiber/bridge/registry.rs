//! A block's entries. Any thread may add, remove or wake one, and the block takes those that are due.
//!
//! No thread holds the registry's lock and an entry's at once.

use std::sync::Arc;
use std::task::{Wake, Waker};

use slab::Slab;

use super::entry::Entry;
use crate::fiber::tree::Record;
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicBool, AtomicUsize, Ordering};
use crate::support::unwind;

/// The room for entries that a registry keeps for its next block.
const KEPT_CAPACITY: usize = 8;

#[derive(Default)]
pub(super) struct Registry {
    /// The block's fiber, which takes the failures that reach nobody.
    record: Option<Arc<Record>>,
    /// The length of `State::due`, to be read without the lock.
    due: AtomicUsize,
    /// Whether the registry has been woken as a waker, which a stopping block gives to its future.
    is_woken: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    entries: Slab<Slot>,
    orphans: usize,
    /// Entries that have been woken. One may have been polled, or have left, since.
    due: Vec<Arc<Entry>>,
    block: Option<Waker>,
    is_closed: bool,
    /// Whether the block is stopping, and was last seen to wait for its entries.
    is_waiting: bool,
    /// Whether the last of those has been taken away since.
    is_deserted: bool,
}

struct Slot {
    entry: Arc<Entry>,
    is_orphan: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Counts {
    pub(super) awaited: usize,
    pub(super) orphans: usize,
}

impl State {
    /// A key may have been reused, so the slot must be seen to hold `entry`.
    fn slot(&mut self, key: usize, entry: &Arc<Entry>) -> Option<&mut Slot> {
        self.entries.get_mut(key).filter(|slot| Arc::ptr_eq(&slot.entry, entry))
    }
}

impl Registry {
    /// Gives a new or [cleared](Self::clear) registry to a block of the fiber with `record`.
    pub(super) fn open(&mut self, record: Arc<Record>) {
        self.record = Some(record);
    }

    /// Makes a registry that has been closed as good as new, and keeps its room for entries.
    pub(super) fn clear(&mut self) {
        (self.record, self.due, self.is_woken) = Default::default();
        self.state.get_mut().is_closed = false;
    }

    pub(super) fn record(&self) -> &Arc<Record> {
        self.record.as_ref().expect("a registry in use has a fiber")
    }

    /// Adds the entry that `make` gives for a key.
    pub(super) fn insert(&self, make: impl FnOnce(usize) -> Arc<Entry>) -> (usize, Arc<Entry>) {
        let mut state = self.state.lock();
        let key = state.entries.vacant_key();
        let entry = make(key);
        state.entries.insert(Slot { entry: Arc::clone(&entry), is_orphan: false });
        (key, entry)
    }

    pub(super) fn remove(&self, key: usize, entry: &Arc<Entry>) {
        let mut state = self.state.lock();
        if let Some(slot) = state.slot(key, entry) {
            state.orphans -= usize::from(slot.is_orphan);
            state.entries.remove(key);
        }
    }

    /// Removes an entry from outside the block, and wakes the block only if it can now end.
    ///
    /// A block that is woken for less polls a shared future, takes the entry back, and so wakes the other.
    pub(super) fn take_away(&self, key: usize, entry: &Arc<Entry>) {
        self.remove(key, entry);
        let mut state = self.state.lock();
        if state.is_waiting && state.entries.len() == state.orphans {
            (state.is_waiting, state.is_deserted) = (false, true);
            drop(state);
            self.wake_block();
        }
    }

    /// Says whether any entry is awaited. If so, the block is woken when the last is taken away.
    pub(super) fn wait_for_entries(&self) -> bool {
        let mut state = self.state.lock();
        state.is_waiting = state.entries.len() > state.orphans;
        state.is_waiting
    }

    /// Whether the block was woken only because its last entry has been taken away.
    pub(super) fn take_deserted(&self) -> bool {
        std::mem::take(&mut self.state.lock().is_deserted) && !self.is_woken()
    }

    /// Counts an entry as an orphan, and makes it due. It fails if the block has ended.
    pub(super) fn orphan(&self, key: usize, entry: &Arc<Entry>) -> bool {
        let mut state = self.state.lock();
        // The entry is missing if the block has just driven it to its end.
        if let Some(slot) = state.slot(key, entry) {
            slot.is_orphan = true;
            state.orphans += 1;
            self.push_due(&mut state, entry);
        }
        !state.is_closed
    }

    pub(super) fn make_due(&self, entry: &Arc<Entry>) {
        let mut state = self.state.lock();
        if !state.is_closed {
            self.push_due(&mut state, entry);
        }
    }

    fn push_due(&self, state: &mut State, entry: &Arc<Entry>) {
        state.due.push(Arc::clone(entry));
        self.due.store(state.due.len(), Ordering::Release);
    }

    #[inline]
    pub(super) fn due(&self) -> usize {
        self.due.load(Ordering::Acquire)
    }

    pub(super) fn take_due(&self) -> Vec<Arc<Entry>> {
        if self.due() == 0 {
            return Vec::new();
        }
        let mut state = self.state.lock();
        self.due.store(0, Ordering::Relaxed);
        std::mem::take(&mut state.due)
    }

    pub(super) fn counts(&self) -> Counts {
        let state = self.state.lock();
        Counts { awaited: state.entries.len() - state.orphans, orphans: state.orphans }
    }

    /// The entries that are not orphans.
    pub(super) fn awaited(&self) -> Vec<Arc<Entry>> {
        let state = self.state.lock();
        let slots = state.entries.iter().filter(|(_, slot)| !slot.is_orphan);
        slots.map(|(_, slot)| Arc::clone(&slot.entry)).collect()
    }

    pub(super) fn set_waker(&self, waker: &Waker) {
        let waker = waker.clone();
        let _stale = self.state.lock().block.replace(waker);
    }

    pub(super) fn wake_block(&self) {
        let block = self.state.lock().block.clone();
        if let Some(block) = block {
            unwind::wake(block);
        }
    }

    pub(super) fn is_woken(&self) -> bool {
        self.is_woken.load(Ordering::Acquire)
    }

    pub(super) fn take_woken(&self) -> bool {
        self.is_woken.swap(false, Ordering::AcqRel)
    }

    /// Ends the block unless it has orphans. Under one lock, so that a drop on another thread either
    /// holds the block up or learns that it has ended.
    pub(super) fn try_close(&self) -> bool {
        let mut state = self.state.lock();
        if state.orphans > 0 {
            return false;
        }
        let mut loose =
            std::mem::replace(&mut *state, State { is_closed: true, ..State::default() });
        if loose.entries.is_empty() && loose.entries.capacity() <= KEPT_CAPACITY {
            std::mem::swap(&mut state.entries, &mut loose.entries);
        }
        drop(state);
        true
    }

    /// Ends the block, and gives its orphans.
    pub(super) fn close(&self) -> Vec<Arc<Entry>> {
        let closed = State { is_closed: true, ..State::default() };
        let slots = std::mem::replace(&mut *self.state.lock(), closed).entries.into_iter();
        slots.filter(|(_, slot)| slot.is_orphan).map(|(_, slot)| slot.entry).collect()
    }
}

impl Wake for Registry {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.wake_block();
    }
}
