//! Finding the step that kills the process, among those that were in flight beside it.
//!
//! A run is a suspect once several processes in a row have died with a step of its in flight. Suspects
//! begin their steps in turns: one run, then two, then four, and so on. Whoever began last before the
//! crash goes first now, so each crash halves the field. During the first turn no other run begins a step,
//! and only a crash that finds a run so alone counts towards stopping it.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use fibrant::Instant;

use crate::local::queue::AttemptId;
use crate::local::transaction::{Company, Crashes, Key};

/// A turn ends after this long, or when a step of each of its runs has ended. It doubles with each crash
/// that has not told whose fault it was.
const SHORTEST_TURN: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Suspects {
    /// Those whose turn has not come, in order, and as a set.
    order: VecDeque<Key>,
    waiting: HashSet<Key>,
    turn: Option<Turn>,
    /// The suspect of the first turn, until it is cleared.
    first: Option<Key>,
    has_company: bool,
    /// The attempts that want to begin a step and may not.
    held: Vec<AttemptId>,
}

struct Turn {
    runs: HashSet<Key>,
    size: usize,
    length: Duration,
    ends: Instant,
}

impl Suspects {
    /// `crashes` has the run that began last first.
    pub(super) fn new(crashes: impl Iterator<Item = Crashes>, now: Instant) -> Self {
        let mut crashes = crashes.peekable();
        let is_explained = crashes.peek().is_some_and(|last| last.is_fatal());
        let mut suspects = crashes.filter(|run| run.is_suspect() && !run.is_fatal());
        let Some(first) = suspects.next() else { return Self::default() };
        let unexplained = first.tries.saturating_sub(Crashes::SUSPECT + first.alone);
        let doublings = if is_explained { 0 } else { unexplained.min(16) };
        let length = SHORTEST_TURN * (1 << doublings);
        let order: VecDeque<_> = suspects.map(|suspect| suspect.run).collect();
        Self {
            waiting: order.iter().copied().collect(),
            order,
            turn: Some(Turn {
                runs: HashSet::from([first.run]),
                size: 1,
                length,
                ends: now + length,
            }),
            first: Some(first.run),
            ..Self::default()
        }
    }

    /// Whether even a new run must ask before its first step, as a suspect is alone.
    pub(super) fn is_any_alone(&self) -> bool {
        self.first.is_some() && !self.has_company
    }

    /// Says whether the attempt may begin steps. If not, [`advance`](Self::advance) gives it back.
    pub(super) fn admit(&mut self, id: AttemptId) -> bool {
        let is_first = self.first == Some(id.run);
        let is_first_turn = self.turn.as_ref().is_some_and(|turn| turn.size == 1);
        if self.waiting.contains(&id.run) || (is_first_turn && !is_first) {
            self.held.push(id);
            return false;
        }
        self.has_company |= !is_first;
        true
    }

    pub(super) fn company_of(&self, key: Key) -> Company {
        match self.first {
            Some(first) if first != key => Company::Joins(first),
            Some(_) if !self.has_company => Company::Alone,
            _ => Company::Unknown,
        }
    }

    /// A step of the run has ended, or its attempt has.
    pub(super) fn clear(&mut self, key: Key) {
        self.first.take_if(|first| *first == key);
        if let Some(turn) = &mut self.turn {
            turn.runs.remove(&key);
            self.waiting.remove(&key);
        }
    }

    pub(super) fn next_turn_at(&self) -> Option<Instant> {
        self.turn.as_ref().map(|turn| turn.ends)
    }

    /// Begins the next turn if it is due, and then gives the attempts that should ask again.
    pub(super) fn advance(&mut self, now: Instant) -> Vec<AttemptId> {
        let Some(turn) = self.turn.take_if(|turn| turn.runs.is_empty() || turn.ends <= now) else {
            return Vec::new();
        };
        let next = std::iter::from_fn(|| self.order.pop_front());
        let size = 2 * turn.size;
        let runs: HashSet<_> = next.filter(|key| self.waiting.remove(key)).take(size).collect();
        self.turn =
            (!runs.is_empty()).then(|| Turn { runs, size, ends: now + turn.length, ..turn });
        std::mem::take(&mut self.held)
    }
}
