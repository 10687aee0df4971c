//! Finding the waiters that their task has stopped polling, so that it does not wait behind them.
//!
//! A future that is left *unpolled* gives no sign, so only another waiter of the same task, a *sibling*, can tell.
//!
//! 1. A grant wakes the siblings of its entry too. A sibling that comes later is being polled anyway.
//! 2. A sibling that finds the grant uncollected starts an *inquiry*: it wakes that entry and then
//!    itself. A `join!` or a `FuturesUnordered` polls the entry next, so their waiters keep their order.
//! 3. If the sibling is polled [`PATIENCE`] times and the entry not once, the entry is unpolled.
//!
//! An unpolled entry that comes back goes behind the sibling, so two of them cannot dismiss each other
//! for ever. No waiter is ever dismissed by another task.

use super::{Entry, Queue, Status};
use crate::support::wait_list::{Key, Wakes};

/// More than one, since each `FuturesUnordered` around a future that wakes itself polls it twice
/// before it lets the rest of the task run.
const PATIENCE: u8 = 8;

/// How many siblings a grant wakes, from the one that was polled last. It is enough that one of them
/// is still polled. Waking all would make a large `FuturesUnordered` of waiters quadratic.
const ALERTED: usize = 8;

/// The answers after which a waiter stops making inquiries that no grant obliges it to make.
const MOST_ANSWERS: u8 = 16;

#[derive(Clone, Copy)]
pub(super) struct Inquiry {
    /// It is about entries with no later stamp. Otherwise a task that always has some grant
    /// outstanding would keep all its waiters awake.
    horizon: u64,
    /// The stamp of the entry that is expected to be polled.
    awaited: u64,
    polls: u8,
}

/// What stands between a waiter and its turn, among the entries of its own task.
pub(crate) enum Check {
    Clear,
    /// An entry that may be about to be polled. The waiter has been woken, and must return `Pending`.
    Undecided,
    /// The primitive must dismiss this entry and take back its grant, and then check again.
    Unpolled(Key),
}

impl<V: Default> Queue<V> {
    /// Looks for an unpolled sibling with an older grant. Call it in each poll that cannot complete.
    #[inline]
    pub(crate) fn check(&mut self, key: Key, wakes: &mut Wakes) -> Check {
        self.check_including(key, None, wakes)
    }

    /// [`check`](Self::check) where a queued entry, `blocker`, keeps what is free from those behind it.
    #[inline]
    pub(crate) fn check_including(
        &mut self,
        key: Key,
        blocker: Option<Key>,
        wakes: &mut Wakes,
    ) -> Check {
        match self.first(Status::Granted).or(blocker) {
            Some(_) if self.may_have_siblings && self.len() > 1 => {
                self.inquire(key, blocker, wakes)
            }
            _ => {
                self.list[key].inquiry = None;
                Check::Clear
            }
        }
    }

    fn inquire(&mut self, key: Key, blocker: Option<Key>, wakes: &mut Wakes) -> Check {
        self.group_by_task();
        let task = self.list[key].owner.task;
        let grant = self.by_task.as_ref().and_then(|by_task| by_task.oldest_grant(key));
        let blocker = blocker.filter(|&blocker| self.list[blocker].owner.task == task);
        let earlier = self.list[key].inquiry.take();
        let Some(ahead) = grant.or(blocker).filter(|&ahead| ahead != key) else {
            return Check::Clear;
        };
        let is_obliged = grant.is_some() && self.status(key) != Status::Granted;
        let awaited = self.list[ahead].stamp;
        let entry = &mut self.list[key];
        let mut inquiry = earlier.unwrap_or(Inquiry { horizon: self.clock, awaited, polls: 0 });
        if inquiry.awaited != awaited {
            entry.answers = entry.answers.saturating_add(1);
            inquiry = Inquiry { awaited, polls: 0, ..inquiry };
        }
        // Without a last answer, inquiries in one task could keep starting each other.
        if awaited > inquiry.horizon || (!is_obliged && entry.answers >= MOST_ANSWERS) {
            return Check::Clear;
        }
        if inquiry.polls == PATIENCE {
            return Check::Unpolled(ahead);
        }
        entry.inquiry = Some(Inquiry { polls: inquiry.polls + 1, ..inquiry });
        // In this order, a combinator that polls in the order of wakes gets to `ahead` first.
        self.list.wake(ahead, wakes);
        self.list.wake(key, wakes);
        Check::Undecided
    }

    /// Has the siblings of `key` check on it, now that it keeps something from them.
    #[inline(never)]
    pub(crate) fn alert_siblings(&mut self, key: Key, wakes: &mut Wakes) {
        self.group_by_task();
        let Some(by_task) = &self.by_task else { return };
        for sibling in by_task.latest_waiting(key).filter(|&other| other != key).take(ALERTED) {
            let entry = &mut self.list[sibling];
            entry.answers = 0;
            entry.widen_inquiry(self.clock);
            self.list.wake(sibling, wakes);
        }
    }
}

impl<V> Entry<V> {
    /// Makes an inquiry that is under way cover what has happened until `now`.
    #[inline]
    pub(super) fn widen_inquiry(&mut self, now: u64) {
        if let Some(inquiry) = &mut self.inquiry {
            inquiry.horizon = now;
        }
    }
}
