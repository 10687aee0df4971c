//! One worker's loop: which task runs next.
//!
//! A worker prefers its slot, then its stack, then its queue, and a streak limit on each keeps the
//! later ones moving. The stack takes new tasks only while there is a backlog. A tree of forks is
//! then worked depth first, so that few of its fibers are alive at once and they stay in the cache.
//!
//! Without a backlog, the stack holds at most one task: a fork that has just missed the slot, and runs
//! right after the slot's task. So both halves of a request run before the next request, and a thief can still take one.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_deque::Worker as Deque;
use crossbeam_utils::CachePadded;
use futures_util::FutureExt;
use parking::Parker;

use super::absence::Absence;
use super::patrol::Patrol;
use super::pool::{Pool, PoolId, WorkerCounters, settle};
use super::slot_wait::SlotWait;
use super::task::Arrival;
use super::{Runnable, reactor};
use crate::support::{shard, unwind};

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
/// Polls between looks at the injector while there is local work.
const INJECTOR_INTERVAL: u64 = 4;
/// Polls between looks at the timers.
const TIMER_INTERVAL: u64 = 64;
/// Polls between a busy worker's looks at the reactor.
const REACTOR_INTERVAL: u32 = 64;
/// Polls between a busy worker's looks for stuck ones.
const PATROL_INTERVAL: u64 = 4096;

thread_local! {
    // A worker empties it before its thread ends. Without a destructor it is quicker to reach.
    static WORKER: ManuallyDrop<RefCell<Option<Rc<Worker>>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

/// The pool that this thread works for.
pub(crate) fn current_pool() -> Option<PoolId> {
    WORKER.try_with(|worker| Some(worker.borrow().as_ref()?.pool_id)).ok()?
}

/// Queues a task on this thread's worker, or gives it back if that is not one of `pool`.
#[inline]
pub(super) fn push_local(pool: PoolId, runnable: Runnable, arrival: Arrival) -> Option<Runnable> {
    let pushed = WORKER.try_with(|worker| match &*worker.borrow() {
        Some(worker) if worker.pool_id == pool => {
            worker.push(runnable, arrival);
            None
        }
        _ => Some(runnable),
    });
    pushed.expect("it has no destructor")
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
            last_patrol: RefCell::new(Patrol::new(&pool)),
            polls_seen: pool.shared.iter().map(|_| Cell::new(0)).collect(),
            pool_id: pool.id,
            hot: Arc::clone(&pool.shared[index].hot),
            pool,
            index,
            queue: self.queue,
            stack: self.stack,
            parker: self.parker,
            stack_may_be_filled: Cell::new(false),
            stack_streak: Cell::new(0),
            stack_rounds: Cell::new(0),
            stacks_new_tasks: Cell::new(None),
            second_fork: Cell::new(None),
            slot_may_be_full: Cell::new(false),
            has_queued_forks: Cell::new(false),
            slot_streak: Cell::new(0),
            slot_wait: SlotWait::default(),
            is_watched: Cell::new(false),
            is_in_reactor: Cell::new(false),
            absence: Absence::default(),
        }
    }
}

pub(super) struct Worker {
    pub(super) pool: Arc<Pool>,
    pool_id: PoolId,
    pub(super) hot: Arc<CachePadded<WorkerCounters>>,
    pub(super) index: usize,
    pub(super) queue: Deque<Runnable>,
    stack: Deque<Runnable>,
    pub(super) parker: Parker,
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
    /// Whether a watcher has been asked for since this worker last slept.
    pub(super) is_watched: Cell<bool>,
    is_in_reactor: Cell<bool>,
    pub(super) absence: Absence,
    pub(super) last_patrol: RefCell<Patrol>,
    /// The polls that each worker had begun when this one last ran out of tasks.
    pub(super) polls_seen: Box<[Cell<u64>]>,
}

/// When the fork that has just missed the slot has its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SecondFork {
    AfterSlot,
    Next,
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
        WORKER.with(|current| current.replace(Some(Rc::clone(&worker))));
        let work = pin!(worker.work());
        match worker.pool.reactor.as_ref().filter(|reactor| reactor.encloses_workers()) {
            Some(reactor) => reactor.block_on(work),
            None => {
                work.now_or_never().expect("only a reactor that encloses it makes a worker pend")
            }
        }
        WORKER.with(|current| current.take());
        worker.pool.drain();
    }

    async fn work(&self) {
        let (pool, mut found) = (&*self.pool, None);
        while !pool.is_closed() {
            if !self.run_batch(found.take()) {
                found = self.find_work().await;
            } else if pool.may_workers_enter_reactor() {
                // An event may have started a long job, for whose forks the others should spin.
                self.hot.serves_events.store(false, Ordering::Relaxed);
                self.look_at_reactor().await;
            }
        }
        // Dropping it here would end a task that the closer has yet to cancel.
        if let Some(runnable) = found {
            self.run_batch(Some(runnable));
        }
    }

    /// Runs tasks until the reactor is due for a look. Says whether there were that many.
    #[inline(never)]
    fn run_batch(&self, mut first: Option<Runnable>) -> bool {
        let hot = &**self.hot;
        for _ in 0..REACTOR_INTERVAL {
            let polls = hot.polls.load(Ordering::Relaxed);
            let Some(runnable) = first.take().or_else(|| self.next(polls)) else { return false };
            hot.polls.store(polls + 1, Ordering::Relaxed);
            self.stacks_new_tasks.set(None);
            unwind::contain(|| runnable.run());
            if self.pool.is_closed() {
                return false;
            }
        }
        true
    }

    /// Handles the events that are there now, unless another thread is doing so.
    pub(super) async fn look_at_reactor(&self) {
        match self.pool.idle.try_enter_reactor(self.index) {
            Ok(()) => {
                self.in_reactor(reactor::one_look()).await;
                self.pool.idle.leave_reactor(self.index);
            }
            Err(standby) => self.pool.unpark(standby),
        }
    }

    /// Handles the reactor's events until `until` is ready.
    pub(super) async fn in_reactor(&self, until: impl Future<Output = ()>) {
        self.is_in_reactor.set(true);
        match self.pool.reactor.as_ref().filter(|reactor| !reactor.encloses_workers()) {
            Some(reactor) => unwind::contain(|| reactor.block_on(pin!(until))),
            None => until.await,
        }
        self.is_in_reactor.set(false);
    }

    #[inline]
    pub(super) fn ensure_watched(&self) {
        if !self.is_watched.get() {
            self.ask_for_watcher();
        }
    }

    #[cold]
    fn ask_for_watcher(&self) {
        self.is_watched.set(true);
        if self.is_in_reactor.get() {
            // An event has woken a task. This worker must not go on counting as asleep while it holds
            // that task, for the reactor may yet run something that blocks.
            self.pool.unpark(self.pool.idle.stop_sleeping(self.index));
            self.pool.unpark(Some(self.index));
        } else {
            self.pool.unpark(self.pool.idle.post_watcher());
        }
    }

    #[inline]
    fn push(&self, runnable: Runnable, arrival: Arrival) {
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
            self.stack_may_be_filled.set(true);
        } else if self.takes_second_fork() {
            self.stack.push(runnable);
            self.second_fork.set(Some(SecondFork::AfterSlot));
        } else {
            // With a third, their parent must wait for the queue anyway, and there they stay in order.
            if self.second_fork.get() == Some(SecondFork::AfterSlot) {
                self.second_fork.set(None);
                self.stack.pop().into_iter().for_each(|second| self.queue.push(second));
            }
            self.queue.push(runnable);
            self.has_queued_forks.set(true);
        }
        self.offer_to_others();
    }

    #[inline]
    fn has_queued_tasks(&self) -> bool {
        !self.queue.is_empty() || self.stack_may_be_filled.get()
    }

    #[inline]
    fn offer_to_others(&self) {
        if let Some(sleeper) = self.pool.idle.notify_loosely() {
            self.slot_wait.leave_out(|| self.pool.unpark(Some(sleeper)));
        }
    }

    fn has_backlog(&self) -> bool {
        // Without a limit on rounds, a fiber that forks and joins in a loop would never be queued.
        let is_behind = || {
            self.stack_may_be_filled.get()
                || (self.queue.len() >= BACKLOG && self.stack_rounds.get() < STACK_ROUNDS)
        };
        let has_backlog = self.stacks_new_tasks.get().unwrap_or_else(is_behind);
        self.stacks_new_tasks.set(Some(has_backlog));
        has_backlog
    }

    /// It goes ahead of the queue as the slot's task does, and so counts towards the same streak.
    fn takes_second_fork(&self) -> bool {
        self.second_fork.get().is_none()
            && !self.has_queued_forks.get()
            && self.slot_streak.get() < SLOT_STREAK
            && !self.queue.is_empty()
    }

    /// The first task of a poll gets the slot, unless that is closed, so tasks start in the order they were
    /// woken.
    #[inline]
    fn offer_slot(&self, runnable: Runnable) -> Option<Runnable> {
        if self.slot_may_be_full.replace(true) {
            return Some(runnable);
        }
        self.slot_wait.start();
        // In the reactor there is no poll for the task to wait behind.
        if self.slot_wait.is_long() && !self.is_in_reactor.get() && self.pool.idle.has_idle_worker()
        {
            return Some(runnable);
        }
        self.hot.slot.swap(Some(runnable))
    }

    #[inline]
    fn take_slot(&self) -> Option<Runnable> {
        if !self.slot_may_be_full.get() {
            return None;
        }
        // After several forks it stays closed for one poll. The first would put their parent there, only
        // for that to wait for the next.
        self.slot_may_be_full.set(self.has_queued_forks.take());
        self.slot_wait.stop();
        self.hot.slot.take()
    }

    #[inline]
    fn next(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(INJECTOR_INTERVAL)
            && let Some(runnable) = self.look_around(polls)
        {
            return Some(runnable);
        }
        self.next_local()
    }

    #[inline(always)]
    pub(super) fn next_local(&self) -> Option<Runnable> {
        if self.second_fork.get().is_some()
            && let Some(runnable) = self.next_with_second_fork()
        {
            return Some(runnable);
        }
        if let Some(runnable) = self.take_slot() {
            if self.slot_streak.get() < SLOT_STREAK || !self.has_queued_tasks() {
                self.slot_streak.set(self.slot_streak.get().saturating_add(1));
                return Some(runnable);
            }
            self.queue.push(runnable);
        }
        self.slot_streak.set(0);
        if self.stack_may_be_filled.get() {
            return self.next_with_stack();
        }
        self.stack_rounds.set(0);
        self.queue.pop()
    }

    #[inline(never)]
    fn next_with_second_fork(&self) -> Option<Runnable> {
        self.slot_streak.set(self.slot_streak.get().saturating_add(1));
        if self.second_fork.take() == Some(SecondFork::AfterSlot)
            && let Some(first) = self.take_slot()
        {
            // Whatever the first wakes, such as their parent, must not overtake the second.
            self.second_fork.set(Some(SecondFork::Next));
            return Some(first);
        }
        self.stack.pop()
    }

    fn next_with_stack(&self) -> Option<Runnable> {
        self.stack_streak.set((self.stack_streak.get() + 1) % (STACK_STREAK + 1));
        let queued = if self.stack_streak.get() == 0 { self.queue.pop() } else { None };
        let next = queued.or_else(|| self.stack.pop()).or_else(|| self.queue.pop());
        if self.stack.is_empty() {
            self.stack_may_be_filled.set(false);
            self.stack_rounds.set(self.stack_rounds.get() + 1);
        }
        next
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
            && self.stack_may_be_filled.get()
            && let Some(runnable) = settle(|| self.pool.shared[self.index].stack.steal())
        {
            return Some(runnable);
        }
        if self.pool.injector.is_empty() { None } else { settle(|| self.pool.injector.steal()) }
    }
}
