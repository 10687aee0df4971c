//! What the writer and one attempt leave for each other.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use super::entry::Position;
use crate::journal::Event;
use crate::lock::lock;

/// How far an engine is from closing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Running,
    /// No step begins, and an attempt ends once it has none running.
    Draining,
    /// Attempts interrupt their steps, and end.
    Closing,
}

/// Tells the sender of a signal whether it came in time.
pub(super) type Receipt = Box<dyn FnOnce(bool) + Send>;

#[derive(Clone, Default)]
pub(super) struct Mailbox(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Those that have been committed since the attempt began.
    events: VecDeque<(Position, Event)>,
    phase: Phase,
    is_counted: bool,
    waker: Option<Waker>,
    /// The attempt has sent off the commands for every event before this one.
    acted: Position,
    /// The last signal that came in time.
    kept: Position,
    /// Whether later ones have, once the attempt will keep no more.
    verdict: Option<bool>,
    receipts: VecDeque<(Position, Receipt)>,
}

/// The writer's side.
impl Mailbox {
    fn tell(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.0);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn push(&self, position: Position, event: Event) {
        self.tell(|state| state.events.push_back((position, event)));
    }

    pub(super) fn set_phase(&self, phase: Phase) {
        self.tell(|state| state.phase = phase);
    }

    /// The file now says that the attempt runs steps.
    pub(super) fn set_counted(&self) {
        self.tell(|state| state.is_counted = true);
    }

    pub(super) fn has_unread_cancel(&self) -> bool {
        lock(&self.0).events.iter().any(|(_, event)| matches!(event, Event::Cancel { .. }))
    }

    pub(super) fn acted(&self) -> Position {
        lock(&self.0).acted
    }

    /// A signal is written while the attempt may be ending, so only the attempt can tell whether the
    /// signal at `position` is in time. This calls `receipt` once it has.
    pub(super) fn await_signal(&self, position: Position, receipt: Receipt) {
        let mut state = lock(&self.0);
        let Some(is_in_time) = (position <= state.kept).then_some(true).or(state.verdict) else {
            return state.receipts.push_back((position, receipt));
        };
        drop(state);
        receipt(is_in_time);
    }

    /// The attempt will keep no more signals. They are in time unless the run has ended. The first call
    /// counts.
    pub(super) fn settle_signals(&self, are_in_time: bool) {
        let mut state = lock(&self.0);
        state.verdict.get_or_insert(are_in_time);
        let receipts = std::mem::take(&mut state.receipts);
        drop(state);
        receipts.into_iter().for_each(|(_, receipt)| receipt(are_in_time));
    }
}

/// The attempt's side.
impl Mailbox {
    /// Gives the phase and whether the attempt has been counted, and wakes `waker` at any change.
    pub(super) fn look(&self, waker: &Waker) -> (Phase, bool) {
        let mut state = lock(&self.0);
        if !state.waker.as_ref().is_some_and(|earlier| earlier.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        (state.phase, state.is_counted)
    }

    pub(super) fn phase(&self) -> Phase {
        lock(&self.0).phase
    }

    pub(super) fn pop(&self) -> Option<(Position, Event)> {
        lock(&self.0).events.pop_front()
    }

    pub(super) fn set_acted(&self, position: Position) {
        lock(&self.0).acted = position;
    }

    pub(super) fn keep_signal(&self, position: Position) {
        let mut state = lock(&self.0);
        state.kept = position;
        let count = state.receipts.partition_point(|(signal, _)| *signal <= position);
        let receipts: Vec<_> = state.receipts.drain(..count).collect();
        drop(state);
        receipts.into_iter().for_each(|(_, receipt)| receipt(true));
    }
}
