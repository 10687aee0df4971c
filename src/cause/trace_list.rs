//! The trace of each failure and defect in a cause. Interruptions have none.

use std::collections::VecDeque;

use super::Lineage;

/// Like the list of reasons it grows at either end, so a deep chain of forks costs linear time in all.
#[derive(Clone, Default)]
pub(super) struct TraceList {
    /// An entry for each reason. It is empty until a trace is known, so most causes allocate nothing.
    entries: VecDeque<Option<Lineage>>,
    known: usize,
    unknown: usize,
}

impl TraceList {
    pub(super) fn unknown(count: usize) -> Self {
        Self { unknown: count, ..Self::default() }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Option<&Lineage>> {
        (0..self.len()).map(|index| self.entries.get(index)?.as_ref())
    }

    pub(super) fn push(&mut self, trace: Option<&Lineage>) {
        let entries = trace.map(|trace| Some(trace.clone())).into_iter().collect();
        let known = usize::from(trace.is_some());
        self.append(Self { entries, known, unknown: 1 - known });
    }

    /// Moves the shorter list into the longer.
    pub(super) fn append(&mut self, mut later: Self) {
        if self.known + later.known > 0 {
            self.allocate();
            later.allocate();
            if later.len() <= self.len() {
                self.entries.append(&mut later.entries);
            } else {
                for entry in std::mem::replace(&mut self.entries, later.entries).into_iter().rev() {
                    self.entries.push_front(entry);
                }
            }
        }
        self.known += later.known;
        self.unknown += later.unknown;
    }

    /// Gives `trace` to the reasons that have none.
    pub(super) fn fill(&mut self, trace: impl FnOnce() -> Lineage) {
        if self.unknown == 0 {
            return;
        }
        self.allocate();
        let (trace, len) = (trace(), self.len());
        // From both ends inward, as that is where reasons are added.
        for index in (0..len).flat_map(|index| [index, len - 1 - index]) {
            if self.entries[index].is_none() {
                self.entries[index] = Some(trace.clone());
                self.known += 1;
                self.unknown -= 1;
            }
            if self.unknown == 0 {
                return;
            }
        }
    }

    fn len(&self) -> usize {
        self.known + self.unknown
    }

    fn allocate(&mut self) {
        if self.entries.is_empty() {
            self.entries = vec![None; self.len()].into();
        }
    }
}
