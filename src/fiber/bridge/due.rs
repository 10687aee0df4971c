//! What a block does with the entries that are due: it asks its future to poll them, and drives those that
//! the future has passed over or dropped.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::awaits::{Asked, Awaits};
use super::entry::{Entry, Work};
use super::orphan::Driven;
use crate::fiber::context::Current;
use crate::turn;

/// Polls, besides one for each entry, that a busy future may take to get round to an entry that is due.
/// `FuturesUnordered`, for one, yields after polling only a few of its futures.
const PATIENCE: u64 = 1024;

impl Awaits {
    /// Has every entry polled again, wherever it is, so that it sees a new request to stop.
    pub(super) fn announce(&self) {
        for entry in self.registry.awaited() {
            let polls = entry.wake_awaiter();
            if self.is_stopping {
                entry.make_due_since(polls);
            }
        }
    }

    pub(super) fn ask_for_due(&mut self) {
        self.round += 1;
        for entry in self.registry.take_due() {
            let state = entry.lock();
            let (polls, is_due, is_orphan) = (state.polls, state.is_due, state.dropped.is_some());
            let is_live = matches!(state.work, Work::Effect(_) | Work::Hold(_));
            let is_driven = is_orphan || state.is_adopted;
            drop(state);
            if is_due && is_driven {
                self.registry.make_due(&entry);
            } else if is_due && is_live {
                self.asked.push_back(Asked { entry, polls, round: self.round });
            }
        }
    }

    pub(super) fn adopt_passed_over(&mut self, is_idle: bool, fiber: &Current) -> bool {
        // An entry that has ended may still have a future in the queue of a set.
        let patience = PATIENCE + self.registry.counts().awaited.max(self.awaited_at_stop) as u64;
        let mut has_result = false;
        while let Some(asked) = self.asked.front() {
            let is_answered = asked.entry.lock().polls != asked.polls;
            if !is_answered && !is_idle && self.round - asked.round < patience {
                break;
            }
            let entry = self.asked.pop_front().expect("it has a front").entry;
            has_result |= !is_answered && self.drive(&entry, fiber);
        }
        has_result
    }

    /// Drives the orphans and adopted entries that are due. Says whether one has a result for its future.
    pub(super) fn drive_due(&mut self, fiber: &Current) -> bool {
        let mut has_result = false;
        for entry in self.registry.take_due() {
            if entry.is_driven() {
                has_result |= self.drive(&entry, fiber);
            } else if self.is_stopping && entry.lock().is_due {
                // Its future gets the first chance, in the next round.
                self.registry.make_due(&entry);
            } else {
                entry.lock().is_due = false;
            }
        }
        has_result
    }

    fn drive(&mut self, entry: &Arc<Entry>, fiber: &Current) -> bool {
        let level = fiber.level.replace(fiber.level.get() + 1);
        let driven = entry.drive(&self.registry, fiber);
        fiber.level.set(level);
        match driven {
            Driven::Nothing => false,
            Driven::Result => true,
            Driven::Halted(cause) => {
                self.halt(cause);
                false
            }
        }
    }

    pub(super) fn poll_close(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        self.asked.clear();
        if self.registry.try_close() {
            return Poll::Ready(());
        }
        self.listen(cx.waker());
        for entry in self.registry.take_due() {
            // What is still awaited has outlived the future, and is no longer the block's business.
            if entry.lock().dropped.is_some() {
                self.drive(&entry, fiber);
            }
        }
        if self.registry.try_close() {
            return Poll::Ready(());
        }
        turn::note_waker(cx.waker(), true);
        Poll::Pending
    }
}
