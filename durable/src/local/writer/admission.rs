//! `max_runs`: which runs may begin, and which wait.

use std::collections::{BTreeMap, BTreeSet};

use crate::local::transaction::Key;

/// By workflow. Those that have no limit are not in it.
pub(super) struct Admission(BTreeMap<&'static str, Limit>);

struct Limit {
    max: usize,
    begun: usize,
    queue: BTreeSet<Key>,
    /// The limited workflows that runs of this one have been seen to wait for.
    calls: BTreeSet<&'static str>,
}

impl Admission {
    pub(super) fn new(limits: &BTreeMap<&'static str, usize>) -> Self {
        let limit = |max| Limit { max, begun: 0, queue: BTreeSet::new(), calls: BTreeSet::new() };
        Self(limits.iter().map(|(name, max)| (*name, limit(*max))).collect())
    }

    pub(super) fn is_limited(&self, workflow: &str) -> bool {
        self.0.contains_key(workflow)
    }

    /// Counts a run that an earlier engine began. Call it for all of those before any other is added.
    pub(super) fn add_begun(&mut self, workflow: &str) {
        self.0.get_mut(workflow).into_iter().for_each(|limit| limit.begun += 1);
    }

    /// Notes that a run of `workflow` has been called, directly or not, by runs of `callers`, nearest first.
    /// Says whether it must not wait, as the runs that it would wait for may be waiting for it.
    ///
    /// A deadlock would be a circle of such calls. The last callee in it to come sees the whole circle.
    pub(super) fn note_call<'a>(
        &mut self,
        mut callers: impl Iterator<Item = &'a str>,
        workflow: &str,
    ) -> bool {
        let Some((&callee, _)) = self.0.get_key_value(workflow) else { return false };
        let Some(caller) = callers.find(|caller| self.is_limited(caller)) else { return false };
        self.0.get_mut(caller).into_iter().for_each(|limit| _ = limit.calls.insert(callee));
        let (mut reached, mut next) = (BTreeSet::from([callee]), vec![callee]);
        while let Some(workflow) = next.pop() {
            next.extend(self.0[workflow].calls.iter().filter(|called| reached.insert(called)));
        }
        reached.contains(caller)
    }

    /// Says whether the run may begin now. If not, [`remove`](Self::remove) gives it when it may.
    pub(super) fn add(&mut self, workflow: &str, key: Key, must_not_wait: bool) -> bool {
        let Some(limit) = self.0.get_mut(workflow) else { return true };
        let may_begin = must_not_wait || limit.begun < limit.max;
        if may_begin {
            limit.begun += 1;
        } else {
            limit.queue.insert(key);
        }
        may_begin
    }

    /// Takes a finished run out, and gives the one that may begin in its place.
    pub(super) fn remove(&mut self, workflow: &str, key: Key) -> Option<Key> {
        let limit = self.0.get_mut(workflow)?;
        if limit.queue.remove(&key) {
            return None;
        }
        let next = if limit.begun <= limit.max { limit.queue.pop_first() } else { None };
        limit.begun -= usize::from(next.is_none());
        next
    }
}
