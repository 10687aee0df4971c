//! The values of a fiber's refs and services.
//!
//! A lookup tries the running strand's overrides, then what the fiber has set, then what it inherited.
//! Values are handed out before they are dropped, so no destructor runs while the state is borrowed.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

use super::{Current, ScopeKey, Strand};
use crate::support::unwind;

/// The fewest overrides between two digests.
const DIGEST_SPACING: usize = 16;

pub(crate) type Value = Arc<dyn Any + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    Ref(u64),
    Service(TypeId),
    /// Marks the releases of the scope at this address, and the fibers that they fork.
    Releasing(usize),
}

/// How a ref combines a joined child's value with its parent's. `None` is the initial value.
pub(crate) trait Merge: Send + Sync {
    fn merge(&self, parent: Option<Value>, at_fork: Option<Value>, child: Value) -> Value;
}

/// A ref that a fiber has set.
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
    /// In a few overrides, the innermost outer one for each key, so that a lookup need go no further.
    digest: Box<[(Key, u32)]>,
    /// How many more may nest inside this one before one of them gets a digest.
    until_digest: usize,
}

/// What a scope has done to one place, kept so that a timeout that expires can take it back.
struct Write {
    /// `None` if the fiber had not set the ref.
    before: Option<Value>,
    after: Value,
    rule: Arc<dyn Merge>,
}

/// A ref, and the override of it that was written to, if any.
type Variable = (Key, Option<u32>);

#[derive(Default)]
pub(crate) struct Locals {
    inherited: Option<Arc<BTreeMap<Key, Value>>>,
    changes: BTreeMap<Key, Change>,
    overrides: Slab<Override>,
    undo: BTreeMap<ScopeKey, BTreeMap<Variable, Write>>,
}

impl Locals {
    /// The overrides in force, innermost first. Some of those that are shadowed are left out.
    fn chain(&self, innermost: Option<u32>) -> impl Iterator<Item = (Key, u32)> {
        let entry = |index: u32| (index, &self.overrides[index as usize]);
        let entries = std::iter::successors(innermost.map(entry), move |(_, inner)| {
            inner.outer.filter(|_| inner.digest.is_empty()).map(entry)
        });
        entries.flat_map(|(index, entry)| {
            std::iter::once((entry.key, index)).chain(entry.digest.iter().copied())
        })
    }

    fn override_of(&self, key: Key, strand: Strand) -> Option<u32> {
        self.chain(strand.overrides).find(|(other, _)| *other == key).map(|(_, index)| index)
    }

    fn push_override(&mut self, key: Key, value: Value, outer: Option<u32>) -> u32 {
        let room =
            outer.map_or(DIGEST_SPACING, |outer| self.overrides[outer as usize].until_digest);
        let mut digest = Vec::new();
        if room == 0 {
            digest.extend(self.chain(outer));
            digest.sort_by_key(|(key, _)| *key);
            digest.dedup_by_key(|(key, _)| *key);
        }
        // Long digests lie far apart, so that together they stay linear in the depth.
        let until_digest = room.checked_sub(1).unwrap_or(digest.len().max(DIGEST_SPACING));
        let entry = Override { key, value, outer, digest: digest.into(), until_digest };
        u32::try_from(self.overrides.insert(entry))
            .expect("four billion overrides do not fit in memory")
    }

    /// The value in `place`, unless that is a ref which the fiber has not set.
    fn read(&self, (key, overridden): Variable) -> Option<Value> {
        match overridden {
            Some(index) => Some(Arc::clone(&self.overrides[index as usize].value)),
            None => self.changes.get(&key).map(|change| Arc::clone(&change.value)),
        }
    }

    fn inherited(&self, key: Key) -> Option<Value> {
        self.inherited.as_ref()?.get(&key).cloned()
    }

    /// What a child forked from `strand` starts with. `None` means nothing at all.
    pub(crate) fn for_child(&self, strand: Strand) -> Option<Self> {
        let inherited = if self.changes.is_empty() && strand.overrides.is_none() {
            Arc::clone(self.inherited.as_ref()?)
        } else {
            let overridden = self
                .chain(strand.overrides)
                .map(|(key, index)| (key, &self.overrides[index as usize].value));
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

    /// Sets what [`read`](Self::read) gives, and returns what it gave.
    fn write(
        &mut self,
        place: Variable,
        value: Option<Value>,
        rule: &Arc<dyn Merge>,
    ) -> Option<Value> {
        let replaced = match (place, value) {
            ((_, Some(index)), Some(value)) => {
                return Some(std::mem::replace(&mut self.overrides[index as usize].value, value));
            }
            ((key, None), Some(value)) => {
                let (at_fork, rule) = (self.inherited(key), Arc::clone(rule));
                self.changes.insert(key, Change { key, at_fork, value, rule })
            }
            ((key, _), None) => self.changes.remove(&key),
        };
        replaced.map(|change| change.value)
    }
}

impl Current {
    pub(crate) fn local(&self, key: Key) -> Option<Value> {
        let cold = self.cold.borrow();
        let locals = &cold.as_ref()?.locals;
        let place = (key, locals.override_of(key, self.strand.get()));
        locals.read(place).or_else(|| locals.inherited(key))
    }

    pub(crate) fn set_local(&self, key: Key, value: Value, rule: Arc<dyn Merge>) {
        let strand = self.strand.get();
        let place = (key, self.cold().locals.override_of(key, strand));
        let before = self.cold().locals.write(place, Some(Arc::clone(&value)), &rule);
        self.remember(strand.scope, place, Write { before, after: value, rule });
    }

    /// Applies what a joined child has set.
    pub(crate) fn merge(&self, changes: Vec<Change>) {
        for Change { key, at_fork, value, rule } in changes {
            self.set_local(key, rule.merge(self.local(key), at_fork, value), rule);
        }
    }

    pub(crate) fn enter_override(&self, key: Key, value: Value) {
        let strand = self.strand.get();
        let index = self.cold().locals.push_override(key, value, strand.overrides);
        self.strand.set(Strand { overrides: Some(index), ..strand });
    }

    /// Ends the innermost override, and returns what is left of it to drop.
    pub(crate) fn leave_override(&self) -> impl Sized + use<> {
        let strand = self.strand.get();
        let index = strand.overrides.expect("an override is left once");
        let locals = &mut self.cold().locals;
        let entry = locals.overrides.remove(index as usize);
        self.strand.set(Strand { overrides: entry.outer, ..strand });
        let replaced = locals
            .undo
            .get_mut(&strand.scope)
            .and_then(|log| log.remove(&(entry.key, Some(index))));
        (entry, replaced)
    }

    /// Makes the writes of an ending scope those of the scope around it.
    pub(crate) fn keep_writes(&self, scope: ScopeKey, outer: ScopeKey) {
        self.settle_writes(scope, |place, write| self.remember(outer, place, write));
    }

    /// Takes back every write made in `scope`.
    pub(crate) fn undo_writes(&self, scope: ScopeKey) {
        self.settle_writes(scope, |place, write| {
            let present = self.cold().locals.read(place);
            let restored = self.without(&write, place, present);
            let _replaced = self.cold().locals.write(place, restored, &write.rule);
        });
    }

    fn settle_writes(&self, scope: ScopeKey, settle: impl Fn(Variable, Write)) {
        let Some(log) = self.cold().locals.undo.remove(&scope) else { return };
        for (place, write) in log {
            unwind::catch(|| settle(place, write))
                .unwrap_or_else(|payload| self.record.report_panic(payload));
        }
    }

    /// Folds `write` into the one entry that `scope` keeps for `place`.
    fn remember(&self, scope: ScopeKey, place: Variable, mut write: Write) {
        if scope == ScopeKey::FIBER {
            return;
        }
        let earlier = self.cold().locals.undo.get_mut(&scope).and_then(|log| log.remove(&place));
        if let Some(earlier) = earlier {
            write.before = self.without(&earlier, place, write.before);
        }
        let _stale = self.cold().locals.undo.entry(scope).or_default().insert(place, write);
    }

    /// What `present` would be had `write` not been made.
    fn without(&self, write: &Write, (key, _): Variable, present: Option<Value>) -> Option<Value> {
        let present = present?;
        if Arc::ptr_eq(&present, &write.after) {
            return write.before.clone();
        }
        // An effect awaited beside the scope has written since, and its part must stay.
        let before = write.before.clone().or_else(|| self.cold().locals.inherited(key));
        Some(write.rule.merge(before, Some(Arc::clone(&write.after)), present))
    }
}
