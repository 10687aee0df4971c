//! The values of a fiber's refs and services.
//!
//! A lookup tries the running effect's overrides, then what the fiber has set, then what it inherited.
//! Values are handed out before they are dropped, so no destructor runs while the state is borrowed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Current, InnerScope, ScopeSlot};
use crate::cause::FiberId;
use crate::fiber::tree::{Change, Key, Merge, Value};
use crate::support::shim::Mutex;
use crate::support::{deep_drop, unwind};

/// The fewest overrides between two digests.
const DIGEST_SPACING: usize = 16;

type Inherited = Option<Arc<BTreeMap<Key, Value>>>;

/// The overrides that are in force, as a list that starts at the innermost.
#[derive(Clone, Default)]
pub(crate) struct Overrides(Option<Arc<Override>>);

struct Override {
    key: Key,
    value: Mutex<Value>,
    outer: Overrides,
    /// In a few overrides, the innermost outer one for each key, so that a lookup need go no further.
    digest: Box<[Arc<Override>]>,
    /// How many more may nest inside this one before one of them gets a digest.
    until_digest: usize,
}

impl Drop for Override {
    fn drop(&mut self) {
        deep_drop::drop_link((std::mem::take(&mut self.digest), self.outer.0.take()));
    }
}

impl Overrides {
    pub(super) const NONE: Self = Self(None);

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Innermost first. Some of those that are shadowed are left out.
    fn iter(&self) -> impl Iterator<Item = &Arc<Override>> {
        let entries = std::iter::successors(self.0.as_ref(), |inner| {
            inner.outer.0.as_ref().filter(|_| inner.digest.is_empty())
        });
        entries.flat_map(|entry| std::iter::once(entry).chain(&entry.digest))
    }

    fn find(&self, key: Key) -> Option<&Arc<Override>> {
        self.iter().find(|entry| entry.key == key)
    }

    fn push(&mut self, key: Key, value: Value) {
        let room = self.0.as_ref().map_or(DIGEST_SPACING, |outer| outer.until_digest);
        let mut digest = Vec::new();
        if room == 0 {
            digest.extend(self.iter().cloned());
            digest.sort_by_key(|entry| entry.key);
            digest.dedup_by_key(|entry| entry.key);
        }
        // Long digests lie far apart, so that together they stay linear in the depth.
        let until_digest = room.checked_sub(1).unwrap_or(digest.len().max(DIGEST_SPACING));
        let (value, outer, digest) = (Mutex::new(value), std::mem::take(self), digest.into());
        self.0 = Some(Arc::new(Override { key, value, outer, digest, until_digest }));
    }
}

/// The services and overrides that some code had, kept for a finalizer that runs elsewhere.
pub(crate) struct Environment {
    fiber: FiberId,
    overrides: Overrides,
    inherited: Inherited,
}

/// A ref, and the override of it that is in force, if any.
struct Variable(Key, Option<Arc<Override>>);

impl Variable {
    fn id(&self) -> (Key, usize) {
        (self.0, self.1.as_ref().map_or(0, |entry| Arc::as_ptr(entry).addr()))
    }
}

/// What a scope has done to one variable, kept so that a timeout that expires can take it back.
struct Write {
    variable: Variable,
    /// `None` if the fiber had not set the ref.
    before: Option<Value>,
    after: Value,
    rule: Arc<dyn Merge>,
}

#[derive(Default)]
pub(crate) struct UndoLog(BTreeMap<(Key, usize), Write>);

#[derive(Default)]
pub(crate) struct Locals {
    pub(super) inherited: Inherited,
    changes: BTreeMap<Key, Change>,
}

impl Locals {
    /// What a joiner merges.
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes).into_values().collect()
    }
}

impl Current<'_> {
    #[inline]
    pub(super) fn may_have_locals(&self) -> bool {
        self.cold.borrow().is_some() || !self.overrides.borrow().is_empty()
    }

    fn with_locals<R>(&self, f: impl FnOnce(&Locals) -> Option<R>) -> Option<R> {
        f(&self.cold.borrow().as_ref()?.locals)
    }

    /// What a child starts with. `None` means nothing at all.
    pub(super) fn locals_for_child(&self) -> Option<Locals> {
        let (overrides, own) = (self.overrides.borrow(), &self.cold().locals);
        let inherited = if own.changes.is_empty() && overrides.is_empty() {
            Arc::clone(own.inherited.as_ref()?)
        } else {
            let mut visible = BTreeMap::new();
            for entry in overrides.iter() {
                visible.entry(entry.key).or_insert_with(|| entry.value.lock().clone());
            }
            let changed = own.changes.iter().map(|(key, change)| (key, &change.value));
            for (key, value) in changed.chain(own.inherited.iter().flat_map(|map| map.iter())) {
                visible.entry(*key).or_insert_with(|| Arc::clone(value));
            }
            Arc::new(visible)
        };
        Some(Locals { inherited: Some(inherited), ..Locals::default() })
    }

    fn variable(&self, key: Key) -> Variable {
        Variable(key, self.overrides.borrow().find(key).cloned())
    }

    fn inherited(&self, key: Key) -> Option<Value> {
        self.with_locals(|locals| locals.inherited.as_ref()?.get(&key).cloned())
    }

    /// The value of `variable`, unless that is a ref which the fiber has not set.
    fn read(&self, Variable(key, overridden): &Variable) -> Option<Value> {
        match overridden {
            Some(entry) => Some(entry.value.lock().clone()),
            None => self.with_locals(|locals| Some(Arc::clone(&locals.changes.get(key)?.value))),
        }
    }

    /// Sets what [`read`](Self::read) gives, and returns what it gave.
    fn write(
        &self,
        variable: &Variable,
        value: Option<Value>,
        rule: &Arc<dyn Merge>,
    ) -> Option<Value> {
        let key = variable.0;
        let replaced = match (&variable.1, value) {
            (Some(entry), Some(value)) => {
                return Some(std::mem::replace(&mut *entry.value.lock(), value));
            }
            (None, Some(value)) => {
                let (at_fork, rule) = (self.inherited(key), Arc::clone(rule));
                self.cold().locals.changes.insert(key, Change { key, at_fork, value, rule })
            }
            (_, None) => self.cold().locals.changes.remove(&key),
        };
        replaced.map(|change| change.value)
    }

    pub(crate) fn local(&self, key: Key) -> Option<Value> {
        self.read(&self.variable(key)).or_else(|| self.inherited(key))
    }

    pub(crate) fn set_local(&self, key: Key, value: Value, rule: Arc<dyn Merge>) {
        let variable = self.variable(key);
        let before = self.write(&variable, Some(Arc::clone(&value)), &rule);
        self.remember(Write { variable, before, after: value, rule });
    }

    /// Applies what a joined child has set.
    pub(crate) fn merge(&self, changes: Vec<Change>) {
        for Change { key, at_fork, value, rule } in changes {
            self.set_local(key, rule.merge(self.local(key), at_fork, value), rule);
        }
    }

    pub(crate) fn enter_override(&self, key: Key, value: Value) {
        self.overrides.borrow_mut().push(key, value);
    }

    /// Ends the innermost override, and returns what is left of it to drop.
    pub(crate) fn leave_override(&self) -> impl Sized + use<> {
        let entry = self.overrides.take().0.expect("an override is left once");
        self.overrides.replace(entry.outer.clone());
        let variable = Variable(entry.key, Some(entry));
        let write = match &*self.scope.borrow() {
            ScopeSlot::Used(scope) => scope.undo.lock().0.remove(&variable.id()),
            _ => None,
        };
        (variable, write)
    }

    pub(crate) fn environment(&self) -> Environment {
        let inherited = self.with_locals(|locals| locals.inherited.clone());
        Environment { fiber: self.record.id, overrides: self.overrides.borrow().clone(), inherited }
    }

    /// Puts `environment` in force, and returns the overrides to go back to.
    pub(crate) fn enter_environment(&self, environment: &Environment) -> Overrides {
        let mut overrides = environment.overrides.clone();
        if environment.fiber != self.record.id {
            for (key, value) in environment.inherited.iter().flat_map(|map| map.iter()) {
                if overrides.find(*key).is_none() {
                    overrides.push(*key, Arc::clone(value));
                }
            }
        }
        let outer = self.overrides.take();
        // These say what the running code is doing, wherever it was made.
        for mark in outer.iter().filter(|entry| matches!(entry.key, Key::Releasing(_))) {
            if overrides.find(mark.key).is_none() {
                overrides.push(mark.key, mark.value.lock().clone());
            }
        }
        self.overrides.replace(overrides);
        outer
    }

    /// Makes the writes of a scope that has ended those of the scope around it.
    pub(crate) fn keep_writes(&self, ended: &InnerScope) {
        self.drain_writes(ended, |write| self.remember(write));
    }

    /// Takes back every write made in `scope`.
    pub(crate) fn undo_writes(&self, scope: &ScopeSlot) {
        let ScopeSlot::Used(scope) = scope else { return };
        self.drain_writes(scope, |write| {
            let restored = self.without(&write, self.read(&write.variable));
            let _replaced = self.write(&write.variable, restored, &write.rule);
        });
    }

    fn drain_writes(&self, scope: &InnerScope, f: impl Fn(Write)) {
        let log = std::mem::take(&mut scope.undo.lock().0);
        // Most scopes write nothing, and even an empty map is slow to iterate by value.
        if log.is_empty() {
            return;
        }
        for write in log.into_values() {
            unwind::catch(|| f(write)).unwrap_or_else(|payload| self.record.report_panic(payload));
        }
    }

    /// Folds `write` into the one entry that the innermost scope keeps for its variable.
    fn remember(&self, mut write: Write) {
        let Some(scope) = self.inner_scope() else { return };
        let id = write.variable.id();
        let earlier = scope.undo.lock().0.remove(&id);
        if let Some(earlier) = earlier {
            write.before = self.without(&earlier, write.before);
        }
        let _stale = scope.undo.lock().0.insert(id, write);
    }

    /// What `present` would be had `write` not been made.
    fn without(&self, write: &Write, present: Option<Value>) -> Option<Value> {
        let present = present?;
        if Arc::ptr_eq(&present, &write.after) {
            return write.before.clone();
        }
        // An effect awaited beside the scope has written since, and its part must stay.
        let before = write.before.clone().or_else(|| self.inherited(write.variable.0));
        Some(write.rule.merge(before, Some(Arc::clone(&write.after)), present))
    }
}
