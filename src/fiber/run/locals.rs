//! The values of a fiber's refs and services.
//!
//! A lookup tries the running strand's overrides, then what the fiber has set, then what it inherited.
//! Values are handed out before they are dropped, so no destructor runs while the state is borrowed.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

use super::{Current, ScopeKey, Strand};

pub(crate) type Value = Arc<dyn Any + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    Ref(u64),
    Service(TypeId),
}

/// How a ref combines a joined child's value with its parent's. `None` is the initial value.
pub(crate) trait Merge: Send + Sync {
    fn merge(&self, parent: Option<Value>, at_fork: Option<Value>, child: Value) -> Value;
}

/// A ref that a fiber has set.
#[derive(Clone)]
pub(crate) struct Change {
    key: Key,
    at_fork: Option<Value>,
    value: Value,
    rule: Arc<dyn Merge>,
}

struct Override {
    key: Key,
    value: Value,
    outer: Option<u32>,
}

/// What a write replaced, kept so that a timeout that expires can take the write back.
enum Replaced {
    Change(Option<Change>),
    Override(Value),
}

/// A ref, and the override of it that was written to, if any.
type Place = (Key, Option<u32>);

#[derive(Default)]
pub(crate) struct Locals {
    inherited: Option<Arc<BTreeMap<Key, Value>>>,
    changes: BTreeMap<Key, Change>,
    overrides: Slab<Override>,
    undo: BTreeMap<ScopeKey, BTreeMap<Place, Replaced>>,
}

impl Locals {
    fn chain(&self, innermost: Option<u32>) -> impl Iterator<Item = (u32, &Override)> {
        let entry = |index: u32| (index, &self.overrides[index as usize]);
        std::iter::successors(innermost.map(entry), move |(_, inner)| inner.outer.map(entry))
    }

    fn override_of(&self, key: Key, strand: Strand) -> Option<u32> {
        self.chain(strand.overrides).find(|(_, entry)| entry.key == key).map(|(index, _)| index)
    }

    fn inherited(&self, key: Key) -> Option<Value> {
        self.inherited.as_ref()?.get(&key).cloned()
    }

    /// What a child forked from `strand` starts with. `None` means nothing at all.
    pub(crate) fn for_child(&self, strand: Strand) -> Option<Self> {
        let inherited = if self.changes.is_empty() && strand.overrides.is_none() {
            Arc::clone(self.inherited.as_ref()?)
        } else {
            let overridden =
                self.chain(strand.overrides).map(|(_, entry)| (entry.key, &entry.value));
            let changed = self.changes.iter().map(|(key, change)| (*key, &change.value));
            let inherited =
                self.inherited.iter().flat_map(|map| map.iter()).map(|(key, value)| (*key, value));
            let mut visible = BTreeMap::new();
            for (key, value) in overridden.chain(changed).chain(inherited) {
                visible.entry(key).or_insert_with(|| Arc::clone(value));
            }
            Arc::new(visible)
        };
        Some(Self { inherited: Some(inherited), ..Self::default() })
    }

    /// What a joiner merges.
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes).into_values().collect()
    }

    fn write(&mut self, (key, overridden): Place, value: Replaced) -> Replaced {
        match (value, overridden) {
            (Replaced::Override(value), Some(index)) => Replaced::Override(std::mem::replace(
                &mut self.overrides[index as usize].value,
                value,
            )),
            (Replaced::Change(Some(change)), _) => {
                Replaced::Change(self.changes.insert(key, change))
            }
            _ => Replaced::Change(self.changes.remove(&key)),
        }
    }

    /// Keeps only the oldest value for each place, and gives back what it does not keep.
    fn remember(&mut self, scope: ScopeKey, place: Place, replaced: Replaced) -> Option<Replaced> {
        if scope == ScopeKey::FIBER
            || self.undo.get(&scope).is_some_and(|log| log.contains_key(&place))
        {
            return Some(replaced);
        }
        self.undo.entry(scope).or_default().insert(place, replaced)
    }
}

impl Current {
    pub(crate) fn local(&self, key: Key) -> Option<Value> {
        let extras = self.extras.borrow();
        let locals = &extras.as_ref()?.locals;
        match locals.override_of(key, self.strand.get()) {
            Some(index) => Some(Arc::clone(&locals.overrides[index as usize].value)),
            None => locals
                .changes
                .get(&key)
                .map(|change| Arc::clone(&change.value))
                .or_else(|| locals.inherited(key)),
        }
    }

    pub(crate) fn set_local(&self, key: Key, value: Value, rule: Arc<dyn Merge>) {
        let strand = self.strand.get();
        let mut extras = self.extras();
        let locals = &mut extras.locals;
        let place = (key, locals.override_of(key, strand));
        let new = match place.1 {
            Some(_) => Replaced::Override(value),
            None => {
                Replaced::Change(Some(Change { key, at_fork: locals.inherited(key), value, rule }))
            }
        };
        let replaced = locals.write(place, new);
        let _stale = locals.remember(strand.scope, place, replaced);
        drop(extras);
    }

    /// Applies what a joined child has set.
    pub(crate) fn merge(&self, changes: Vec<Change>) {
        for Change { key, at_fork, value, rule } in changes {
            self.set_local(key, rule.merge(self.local(key), at_fork, value), rule);
        }
    }

    pub(crate) fn enter_override(&self, key: Key, value: Value) {
        let strand = self.strand.get();
        let index =
            self.extras().locals.overrides.insert(Override { key, value, outer: strand.overrides });
        let index = u32::try_from(index).expect("four billion overrides do not fit in memory");
        self.strand.set(Strand { overrides: Some(index), ..strand });
    }

    /// Ends the innermost override, and returns what is left of it to drop.
    pub(crate) fn leave_override(&self) -> impl Sized + use<> {
        let strand = self.strand.get();
        let index = strand.overrides.expect("an override is left once");
        let locals = &mut self.extras().locals;
        let entry = locals.overrides.remove(index as usize);
        self.strand.set(Strand { overrides: entry.outer, ..strand });
        let replaced = locals
            .undo
            .get_mut(&strand.scope)
            .and_then(|log| log.remove(&(entry.key, Some(index))));
        (entry, replaced)
    }

    /// Makes the writes of an ending scope those of the scope around it.
    pub(super) fn keep_writes(&self, scope: ScopeKey, outer: ScopeKey) {
        self.settle_writes(scope, |locals, place, replaced| {
            locals.remember(outer, place, replaced)
        });
    }

    /// Takes back every write made in `scope`.
    pub(crate) fn undo_writes(&self, scope: ScopeKey) {
        self.settle_writes(scope, |locals, place, replaced| Some(locals.write(place, replaced)));
    }

    fn settle_writes(
        &self,
        scope: ScopeKey,
        settle: impl Fn(&mut Locals, Place, Replaced) -> Option<Replaced>,
    ) {
        let mut extras = self.extras();
        let Some(log) = extras.locals.undo.remove(&scope) else { return };
        let stale: Vec<_> =
            log.into_iter().map(|(place, old)| settle(&mut extras.locals, place, old)).collect();
        drop(extras);
        crate::support::unwind::contain(|| drop(stale));
    }
}
