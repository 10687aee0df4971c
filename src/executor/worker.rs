//! One worker's loop, and what it looks at between the tasks of its own.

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

use super::Runnable;
use super::absence::Absence;
use super::order::Order;
use super::patrol::Patrol;
use super::pool::{Pool, PoolId, WorkerCounters, settle};
use super::task::Arrival;
use crate::support::{shard, unwind};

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
            order: Order::default(),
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
    pub(super) stack: Deque<Runnable>,
    pub(super) parker: Parker,
    pub(super) order: Order,
    /// Whether a watcher has been asked for since this worker last slept.
    pub(super) is_watched: Cell<bool>,
    pub(super) is_in_reactor: Cell<bool>,
    pub(super) absence: Absence,
    pub(super) last_patrol: RefCell<Patrol>,
    /// The polls that each worker had begun when this one last ran out of tasks.
    pub(super) polls_seen: Box<[Cell<u64>]>,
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
            self.order.begin_poll();
            unwind::contain(|| runnable.run());
            if self.pool.is_closed() {
                return false;
            }
        }
        true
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
    fn next(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(INJECTOR_INTERVAL)
            && let Some(runnable) = self.look_around(polls)
        {
            return Some(runnable);
        }
        self.next_local()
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
        if let Some(runnable) = self.next_from_bottom(polls) {
            return Some(runnable);
        }
        if self.pool.injector.is_empty() { None } else { settle(|| self.pool.injector.steal()) }
    }
}
