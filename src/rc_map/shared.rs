//! The entries of a map, and what they all need.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::entry::Entry;
use crate::fiber::Effect;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::upkeep::Fibers;
use crate::wait::Condition;

type Open<K, V, E> = Box<dyn Fn(&K) -> Effect<V, E> + Send + Sync>;
type Close<V> = Box<dyn Fn(V) -> Effect<()> + Send + Sync>;
/// Entries are closed in the order of their numbers, which a test can replay.
type Numbered<K, V, E> = (u64, Arc<Entry<K, V, E>>);

pub(super) struct Shared<K, V, E> {
    pub(super) open: Open<K, V, E>,
    pub(super) close: Close<V>,
    /// Where the map was made, which is where dumps say that its fibers were forked.
    pub(super) site: Site,
    /// It may be locked while an entry is, and never the other way round.
    pub(super) state: Mutex<State<K, V, E>>,
    pub(super) fibers: Fibers,
    /// Notified when a closed map has lost its last entry.
    emptied: Condition,
}

pub(super) struct State<K, V, E> {
    pub(super) entries: HashMap<K, Numbered<K, V, E>>,
    added: u64,
    pub(super) idle_timeout: Duration,
    pub(super) is_closed: bool,
}

impl<K: Clone + Eq + Hash, V, E> Shared<K, V, E> {
    pub(super) fn new(open: Open<K, V, E>, close: Close<V>, site: Site) -> Self {
        let state = State {
            entries: HashMap::new(),
            added: 0,
            idle_timeout: Duration::ZERO,
            is_closed: false,
        };
        let (fibers, emptied) = Default::default();
        Self { open, close, site, state: Mutex::new(state), fibers, emptied }
    }

    /// Finds or adds the entry for `key`. `None` if the map is closed.
    pub(super) fn entry(self: &Arc<Self>, key: &K) -> Option<Arc<Entry<K, V, E>>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return None;
        }
        if let Some((_, entry)) = state.entries.get(key) {
            return Some(Arc::clone(entry));
        }
        let (number, entry) = (state.added, Arc::new(Entry::new(Arc::clone(self), key.clone())));
        state.added += 1;
        state.entries.insert(key.clone(), (number, Arc::clone(&entry)));
        Some(entry)
    }

    pub(super) fn remove(&self, key: &K) {
        let mut state = self.state.lock();
        let _removed = state.entries.remove_entry(key);
        let is_last = state.is_closed && state.entries.is_empty();
        drop(state);
        if is_last {
            self.emptied.notify();
        }
    }

    /// Refuses further entries, and gives those that there are, oldest first.
    pub(super) fn stop_lending(&self) -> Vec<Arc<Entry<K, V, E>>> {
        let mut state = self.state.lock();
        state.is_closed = true;
        let mut entries = Vec::from_iter(state.entries.values().cloned());
        drop(state);
        entries.sort_unstable_by_key(|(number, _)| *number);
        entries.into_iter().map(|(_, entry)| entry).collect()
    }

    /// Waits until a map that has stopped lending has neither entries nor fibers.
    pub(super) async fn ended(&self, site: Site) {
        let is_empty = || self.state.lock().entries.is_empty();
        self.emptied.until(Wait::on(WaitKind::Event, self, site), is_empty).await;
        // A fiber removes its entry a moment before it ends.
        self.fibers.ended().await;
    }
}
