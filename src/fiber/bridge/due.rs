//! The entries of a block that are *due*: those that have been woken and have not been polled since.
//!
//! The block drives an orphan itself, since no future is left to poll it. It gives any other entry's future
//! the first chance, as the effect must stay inside that future's wrappers. But a stopping block cannot wait
//! for ever on a future that has stopped polling its effect. So it *asks*: it wakes the future, polls it, and
//! looks whether the entry was polled. If not, the block *adopts* the entry and drives it.
//!
//! A *round* is one poll of the block, with these steps around the poll of its future.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::awaits::Awaits;
use super::dropped_effect::Driven;
use super::entry::{Entry, Work};
use super::state::State;
use crate::fiber::context::{Current, Requests};
use crate::turn;

/// Rounds, besides one for each entry, that a busy future may take to get to an entry that is due.
/// `FuturesUnordered`, for one, yields after polling only a few of its futures.
const PATIENCE: u64 = 1024;

#[derive(Default)]
pub(super) struct Due {
    /// The requests that the entries have been told of, and whether the block had to act on them.
    announced: (Requests, bool),
    /// Entries that the block's future was asked to poll, oldest first.
    asked: VecDeque<Asked>,
    round: u64,
    /// Whether an entry that was driven in this round has a result for its future.
    has_result: bool,
    /// Whether the block's future used up tokio's budget in the last round, leaving none for the orphans.
    pub(super) orphans_go_first: bool,
}

struct Asked {
    entry: Arc<Entry>,
    polls: u32,
    round: u64,
}

impl Due {
    pub(super) fn has_announced(&self, fiber: &Current, must_stop: bool) -> bool {
        self.announced == (fiber.requests(), must_stop)
    }
}

impl Awaits {
    /// Has every entry polled again if the requests to stop have changed, and says whether they have.
    pub(super) fn begin_round(&mut self, state: State, fiber: &Current) -> bool {
        self.drop_spare();
        let must_stop = state.is_asked_to_stop();
        if must_stop && self.awaited_at_stop == 0 {
            self.awaited_at_stop = self.registry.counts().awaited.max(1);
        }
        let requests = (fiber.requests(), must_stop);
        let is_news = std::mem::replace(&mut self.due.announced, requests) != requests;
        for entry in if is_news { self.registry.awaited() } else { Vec::new() } {
            let polls = entry.wake_awaiter();
            if must_stop {
                entry.make_due_since(polls);
            }
        }
        if std::mem::take(&mut self.due.orphans_go_first) {
            self.drive_own(state, fiber);
        }
        is_news
    }

    /// Notes the entries that the future's next poll should reach. One that is woken during that poll has
    /// not been passed over.
    ///
    /// Gives the waker to poll with, and whether that has been woken since the last round.
    pub(super) fn ask_for_due(&mut self) -> (Waker, bool) {
        self.due.round += 1;
        for entry in self.registry.take_due() {
            let state = entry.lock();
            let (polls, is_due, is_orphan) = (state.polls, state.is_due, state.dropped.is_some());
            let is_live = matches!(state.work, Work::Effect(_) | Work::Hold(_));
            let is_driven = is_orphan || state.is_adopted;
            drop(state);
            if is_due && is_driven {
                self.registry.make_due(&entry);
            } else if is_due && is_live {
                self.due.asked.push_back(Asked { entry, polls, round: self.due.round });
            }
        }
        (Arc::clone(&self.registry).into(), self.registry.take_woken())
    }

    /// Drives the entries that the future was asked to poll and did not. Says whether to have another round.
    pub(super) fn adopt_passed_over(&mut self, was_woken: bool, fiber: &Current) -> bool {
        // A future that woke itself, or ran out of budget, may yet poll the entry in its next round.
        let may_yet_poll = self.registry.is_woken() || !turn::has_budget();
        // An entry that has ended may still have a future in the queue of a set.
        let patience = PATIENCE + self.registry.counts().awaited.max(self.awaited_at_stop) as u64;
        while let Some(asked) = self.due.asked.front() {
            let was_polled = asked.entry.lock().polls != asked.polls;
            if !was_polled && may_yet_poll && self.due.round - asked.round < patience {
                return true;
            }
            let entry = self.due.asked.pop_front().expect("it has a front").entry;
            if !was_polled {
                self.drive(&entry, fiber);
            }
        }
        // A hold stays due while the future polls it directly. One more round shows if it still does.
        was_woken && self.registry.due() > 0
    }

    /// Drives what no future polls. Says whether an entry has had a result for its future in this round.
    pub(super) fn end_round(&mut self, state: State, fiber: &Current) -> bool {
        self.due.orphans_go_first = !turn::has_host_budget_left() && self.registry.due() > 0;
        self.drive_own(state, fiber);
        std::mem::take(&mut self.due.has_result)
    }

    /// Drives the orphans and the adopted entries that are due.
    fn drive_own(&mut self, state: State, fiber: &Current) {
        for entry in self.registry.take_due() {
            if entry.is_driven() {
                self.drive(&entry, fiber);
            } else if state.is_asked_to_stop() && entry.lock().is_due {
                // Its future gets the first chance, in the next round.
                self.registry.make_due(&entry);
            } else {
                entry.lock().is_due = false;
            }
        }
    }

    fn drive(&mut self, entry: &Arc<Entry>, fiber: &Current) {
        let _level = fiber.descend();
        match entry.drive(&self.registry, fiber) {
            Driven::Nothing => {}
            Driven::Result => self.due.has_result = true,
            Driven::Halted(cause) => self.halt(cause),
        }
    }

    /// For a block whose future has been dropped. Ready once its orphans have ended.
    pub(super) fn poll_orphans(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        self.due.asked.clear();
        self.drop_spare();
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
