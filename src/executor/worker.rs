//! One worker's loop: which task runs next.
//!
//! A worker prefers its slot, then its stack, then its queue, and a streak limit on each keeps the
//! later ones moving. The stack takes new tasks only while there is a backlog. A tree of forks is
//! then worked depth first, so that few of its fibers are alive at once and they stay in the cache.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crossbeam_deque::Worker as Deque;
use parking::Parker;

use super::Runnable;
use super::pool::{Pool, PoolId, WorkerCounters, settle};
use super::task::Arrival;
use crate::support::{shard, unwind};

/// Tasks in a row from the slot, after which the next goes to the back of the queue.
const SLOT_STREAK: u32 = 8;
/// Tasks in a row from the stack, after which one comes from the queue.
const STACK_STREAK: u32 = 16;
/// Polls between turns for the task at the bottom of the stack.
const STACK_BOTTOM_INTERVAL: u64 = 256;
/// The length of queue that counts as a backlog. It is robbed without a second look.
pub(super) const BACKLOG: usize = 64;
/// Polls between looks at the injector while there is local work.
const INJECTOR_INTERVAL: u64 = 4;
/// Polls between looks at the timers.
const TIMER_INTERVAL: u64 = 64;
/// Polls between a busy worker's looks for stuck ones.
const PATROL_INTERVAL: u64 = 4096;

thread_local! {
    static WORKER: RefCell<Option<Rc<Worker>>> = const { RefCell::new(None) };
}

/// The pool that this thread works for.
pub(crate) fn current_pool() -> Option<PoolId> {
    WORKER.try_with(|worker| Some(worker.borrow().as_ref()?.pool_id)).ok()?
}

/// Queues a task on this thread's worker, or gives it back if that is not one of `pool`.
#[inline]
pub(super) fn push_local(pool: PoolId, runnable: Runnable, arrival: Arrival) -> Option<Runnable> {
    let mut runnable = Some(runnable);
    let _ = WORKER.try_with(|worker| {
        if let Some(worker) = worker.borrow().as_ref().filter(|worker| worker.pool_id == pool)
            && let Some(runnable) = runnable.take()
        {
            worker.push(runnable, arrival);
        }
    });
    runnable
}

/// The parts of a worker that must exist before its pool does.
pub(super) struct LocalQueues {
    pub(super) queue: Deque<Runnable>,
    pub(super) stack: Deque<Runnable>,
    pub(super) parker: Parker,
}

impl LocalQueues {
    pub(super) fn new() -> Self {
        Self { queue: Deque::new_fifo(), stack: Deque::new_lifo(), parker: Parker::new() }
    }

    pub(super) fn into_worker(self, pool: Arc<Pool>, index: usize) -> Worker {
        Worker {
            last_patrol: RefCell::new((Instant::now(), vec![0; pool.shared.len()])),
            pool_id: pool.id,
            pool,
            index,
            queue: self.queue,
            stack: self.stack,
            parker: self.parker,
            stack_may_be_filled: Cell::new(false),
            stack_streak: Cell::new(0),
            stacks_new_tasks: Cell::new(None),
            slot_may_be_full: Cell::new(false),
            slot_streak: Cell::new(0),
            is_watched: Cell::new(false),
        }
    }
}

pub(super) struct Worker {
    pub(super) pool: Arc<Pool>,
    pool_id: PoolId,
    pub(super) index: usize,
    pub(super) queue: Deque<Runnable>,
    stack: Deque<Runnable>,
    pub(super) parker: Parker,
    stack_may_be_filled: Cell<bool>,
    stack_streak: Cell<u32>,
    /// Decided once in each poll, so that one fiber's forks do not make a backlog for each other.
    stacks_new_tasks: Cell<Option<bool>>,
    slot_may_be_full: Cell<bool>,
    slot_streak: Cell<u32>,
    /// Whether a watcher has been asked for since this worker last slept.
    pub(super) is_watched: Cell<bool>,
    /// When it was, and each worker's count of polls then.
    pub(super) last_patrol: RefCell<(Instant, Vec<u64>)>,
}

/// Adds one to a counter that only this thread writes.
#[inline]
pub(super) fn bump(counter: &AtomicU64) -> u64 {
    let count = counter.load(Ordering::Relaxed) + 1;
    counter.store(count, Ordering::Relaxed);
    count
}

impl Worker {
    pub(super) fn run(self) {
        shard::pin_thread(self.index);
        let worker = Rc::new(self);
        WORKER.set(Some(Rc::clone(&worker)));
        let (pool, hot, mut polls) = (&*worker.pool, worker.hot(), 0);
        while !pool.is_closed() {
            if let Some(runnable) = worker.next(polls).or_else(|| worker.find_work()) {
                polls = bump(&hot.polls);
                worker.stacks_new_tasks.set(None);
                unwind::contain(|| runnable.run());
            }
        }
        WORKER.set(None);
        pool.drain();
    }

    #[inline]
    fn push(&self, runnable: Runnable, arrival: Arrival) {
        let has_yielded = arrival == Arrival::Yielded;
        if let Some(runnable) = if has_yielded { Some(runnable) } else { self.offer_slot(runnable) }
        {
            // A task that yields with nothing else to run would only be chased from core to core.
            let is_spare = !has_yielded || !self.queue.is_empty() || self.stack_may_be_filled.get();
            if arrival == Arrival::New && self.has_backlog() {
                self.stack.push(runnable);
                self.stack_may_be_filled.set(true);
            } else {
                self.queue.push(runnable);
            }
            if is_spare {
                self.pool.unpark(self.pool.idle.notify_loosely());
            }
        }
        if !self.is_watched.replace(true) {
            self.pool.unpark(self.pool.idle.post_watcher());
        }
    }

    fn has_backlog(&self) -> bool {
        let is_behind = || self.stack_may_be_filled.get() || self.queue.len() >= BACKLOG;
        let has_backlog = self.stacks_new_tasks.get().unwrap_or_else(is_behind);
        self.stacks_new_tasks.set(Some(has_backlog));
        has_backlog
    }

    #[inline]
    pub(super) fn hot(&self) -> &WorkerCounters {
        &self.pool.shared[self.index].hot
    }

    /// The first task of a poll gets the slot, so tasks start in the order they were woken.
    #[inline]
    fn offer_slot(&self, runnable: Runnable) -> Option<Runnable> {
        if self.slot_may_be_full.replace(true) {
            Some(runnable)
        } else {
            self.hot().slot.swap(Some(runnable))
        }
    }

    #[inline]
    fn next(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(INJECTOR_INTERVAL)
            && let Some(runnable) = self.look_around(polls)
        {
            return Some(runnable);
        }
        if self.slot_may_be_full.replace(false)
            && let Some(runnable) = self.hot().slot.take()
        {
            let is_alone = || self.queue.is_empty() && !self.stack_may_be_filled.get();
            if self.slot_streak.get() < SLOT_STREAK || is_alone() {
                self.slot_streak.set(self.slot_streak.get().saturating_add(1));
                return Some(runnable);
            }
            self.queue.push(runnable);
        }
        self.slot_streak.set(0);
        if self.stack_may_be_filled.get() { self.next_with_stack() } else { self.queue.pop() }
    }

    fn next_with_stack(&self) -> Option<Runnable> {
        self.stack_streak.set((self.stack_streak.get() + 1) % (STACK_STREAK + 1));
        let queued = if self.stack_streak.get() == 0 { self.queue.pop() } else { None };
        queued.or_else(|| self.stack.pop()).or_else(|| {
            self.stack_may_be_filled.set(false);
            self.queue.pop()
        })
    }

    /// Keeps local work from starving timers, the injector and the tasks behind a stuck worker.
    fn look_around(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(TIMER_INTERVAL) {
            self.pool.clock.fire_due();
        }
        if polls.is_multiple_of(PATROL_INTERVAL)
            && let Some(runnable) = self.patrol()
        {
            self.pool.unpark(self.pool.idle.notify());
            return Some(runnable);
        }
        if polls.is_multiple_of(STACK_BOTTOM_INTERVAL)
            && let Some(runnable) = settle(|| self.pool.shared[self.index].stack.steal())
        {
            return Some(runnable);
        }
        if self.pool.injector.is_empty() { None } else { settle(|| self.pool.injector.steal()) }
    }
}
