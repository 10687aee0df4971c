//! The order in which a worker runs the tasks that it has queued itself.
//!
//! It prefers its slot, then its stack, then its queue, and a streak limit on each keeps the later ones
//! moving. The stack takes new tasks while there is a backlog. A tree of forks is then worked depth
//! first, so that few of its fibers are alive at once and they stay in the cache.
//!
//! Without a backlog, the stack holds at most one task: a fork that has just missed the slot, and runs
//! right after the slot's task. So both halves of a request run before the next request, and a thief
//! can still take one.

use std::cell::Cell;

use super::Runnable;
use super::pool::settle;
use super::slot_wait::SlotWait;
use super::task::Arrival;
use super::worker::Worker;

/// Tasks in a row from the slot, after which the next goes to the back of the queue.
const SLOT_STREAK: u32 = 8;
/// Tasks in a row from the stack, after which one comes from the queue.
const STACK_STREAK: u32 = 16;
/// Times in a row that the stack may be emptied and filled again, after which a backlog no longer counts.
const STACK_ROUNDS: u32 = 8;
/// Polls between turns for the task at the bottom of the stack.
const STACK_BOTTOM_INTERVAL: u64 = 256;
/// The length of queue that counts as a backlog. It is robbed without a second look.
pub(super) const BACKLOG: usize = 64;

#[derive(Default)]
pub(super) struct Order {
    stack_may_be_filled: Cell<bool>,
    stack_streak: Cell<u32>,
    stack_rounds: Cell<u32>,
    /// Decided once in each poll, so that one fiber's forks do not make a backlog for each other.
    stacks_new_tasks: Cell<Option<bool>>,
    second_fork: Cell<Option<SecondFork>>,
    slot_may_be_full: Cell<bool>,
    /// Whether the poll that filled the slot also queued new tasks.
    has_queued_forks: Cell<bool>,
    slot_streak: Cell<u32>,
    slot_wait: SlotWait,
}

/// When the fork that has just missed the slot has its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SecondFork {
    AfterSlot,
    Next,
}

impl Order {
    #[inline]
    pub(super) fn begin_poll(&self) {
        self.stacks_new_tasks.set(None);
    }
}

impl Worker {
    #[inline]
    pub(super) fn push(&self, runnable: Runnable, arrival: Arrival) {
        self.ensure_watched();
        if arrival == Arrival::Yielded {
            // A task that yields with nothing else to run would only be chased from core to core.
            let is_spare = self.has_queued_tasks();
            self.queue.push(runnable);
            if is_spare {
                self.offer_to_others();
            }
        } else if let Some(runnable) = self.offer_slot(runnable) {
            self.enqueue(runnable, arrival);
        }
    }

    #[inline(never)]
    fn enqueue(&self, runnable: Runnable, arrival: Arrival) {
        if arrival != Arrival::New {
            self.queue.push(runnable);
        } else if self.has_backlog() {
            self.stack.push(runnable);
            self.order.stack_may_be_filled.set(true);
        } else if self.takes_second_fork() {
            self.stack.push(runnable);
            self.order.second_fork.set(Some(SecondFork::AfterSlot));
        } else {
            // With a third, their parent must wait for the queue anyway, and there they stay in order.
            if self.order.second_fork.get() == Some(SecondFork::AfterSlot) {
                self.order.second_fork.set(None);
                self.stack.pop().into_iter().for_each(|second| self.queue.push(second));
            }
            self.queue.push(runnable);
            self.order.has_queued_forks.set(true);
        }
        self.offer_to_others();
    }

    #[inline]
    fn has_queued_tasks(&self) -> bool {
        !self.queue.is_empty() || self.order.stack_may_be_filled.get()
    }

    #[inline]
    fn offer_to_others(&self) {
        if let Some(sleeper) = self.pool.idle.notify_loosely() {
            self.order.slot_wait.leave_out(|| self.pool.unpark(Some(sleeper)));
        }
    }

    fn has_backlog(&self) -> bool {
        // Without a limit on rounds, a fiber that forks and joins in a loop would never be queued.
        let is_behind = || {
            self.order.stack_may_be_filled.get()
                || (self.queue.len() >= BACKLOG && self.order.stack_rounds.get() < STACK_ROUNDS)
        };
        let has_backlog = self.order.stacks_new_tasks.get().unwrap_or_else(is_behind);
        self.order.stacks_new_tasks.set(Some(has_backlog));
        has_backlog
    }

    /// It goes ahead of the queue as the slot's task does, and so counts towards the same streak.
    fn takes_second_fork(&self) -> bool {
        self.order.second_fork.get().is_none()
            && !self.order.has_queued_forks.get()
            && self.order.slot_streak.get() < SLOT_STREAK
            && !self.queue.is_empty()
    }

    /// The first task of a poll gets the slot, unless that is closed, so tasks start in the order they were
    /// woken.
    #[inline]
    fn offer_slot(&self, runnable: Runnable) -> Option<Runnable> {
        if self.order.slot_may_be_full.replace(true) {
            return Some(runnable);
        }
        self.order.slot_wait.start();
        // In the reactor there is no poll for the task to wait behind.
        if self.order.slot_wait.is_long()
            && !self.is_in_reactor.get()
            && self.pool.idle.has_idle_worker()
        {
            return Some(runnable);
        }
        self.hot.slot.swap(Some(runnable))
    }

    #[inline]
    fn take_slot(&self) -> Option<Runnable> {
        if !self.order.slot_may_be_full.get() {
            return None;
        }
        // After several forks it stays closed for one poll. The first would put their parent there, only
        // for that to wait for the next.
        self.order.slot_may_be_full.set(self.order.has_queued_forks.take());
        self.order.slot_wait.stop();
        self.hot.slot.take()
    }

    #[inline(always)]
    pub(super) fn next_local(&self) -> Option<Runnable> {
        if self.order.second_fork.get().is_some()
            && let Some(runnable) = self.next_with_second_fork()
        {
            return Some(runnable);
        }
        if let Some(runnable) = self.take_slot() {
            if self.order.slot_streak.get() < SLOT_STREAK || !self.has_queued_tasks() {
                self.order.slot_streak.set(self.order.slot_streak.get().saturating_add(1));
                return Some(runnable);
            }
            self.queue.push(runnable);
        }
        self.order.slot_streak.set(0);
        if self.order.stack_may_be_filled.get() {
            return self.next_with_stack();
        }
        self.order.stack_rounds.set(0);
        self.queue.pop()
    }

    #[inline(never)]
    fn next_with_second_fork(&self) -> Option<Runnable> {
        self.order.slot_streak.set(self.order.slot_streak.get().saturating_add(1));
        if self.order.second_fork.take() == Some(SecondFork::AfterSlot)
            && let Some(first) = self.take_slot()
        {
            // Whatever the first wakes, such as their parent, must not overtake the second.
            self.order.second_fork.set(Some(SecondFork::Next));
            return Some(first);
        }
        self.stack.pop()
    }

    fn next_with_stack(&self) -> Option<Runnable> {
        self.order.stack_streak.set((self.order.stack_streak.get() + 1) % (STACK_STREAK + 1));
        let queued = if self.order.stack_streak.get() == 0 { self.queue.pop() } else { None };
        let next = queued.or_else(|| self.stack.pop()).or_else(|| self.queue.pop());
        if self.stack.is_empty() {
            self.order.stack_may_be_filled.set(false);
            self.order.stack_rounds.set(self.order.stack_rounds.get() + 1);
        }
        next
    }

    /// Now and then, the task that has been on the stack for longest.
    #[inline]
    pub(super) fn next_from_bottom(&self, polls: u64) -> Option<Runnable> {
        let is_due =
            polls.is_multiple_of(STACK_BOTTOM_INTERVAL) && self.order.stack_may_be_filled.get();
        if is_due { settle(|| self.pool.shared[self.index].stack.steal()) } else { None }
    }
}
