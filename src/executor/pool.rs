//! The state that a pool's workers share, and the way in from other threads.
//!
//! Any thread may push to the injector, steal from a worker's queue or empty its slot. Only the
//! worker itself pushes to its queue or fills its slot.
//!
//! A task names its pool by id and holds no reference to it. So spawning touches no shared
//! refcount, and a queued task makes no cycle.
//!
//! A shutdown has two steps. `close` stops the workers, while wakes still go to the injector. The
//! closer cancels every task, which makes further wakes do nothing, and then `end` drains the queues.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock, Weak};
use std::time::Instant;

use crossbeam_deque::{Injector, Steal, Stealer};
use crossbeam_utils::CachePadded;
use crossbeam_utils::atomic::AtomicCell;
use parking::Parker;

use super::idle::Idle;
use super::reactor::Unparker;
use super::threads::{ThreadOptions, Threads, off_this_stack};
use super::worker::{LocalQueues, Worker};
use super::{Reactor, Runnable, Standby};
use crate::support::deep_drop;
use crate::time::Clock;

/// Too wide ever to repeat. It is even, which leaves each task a bit of the same word for a flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PoolId(pub(super) u64);

impl PoolId {
    pub(super) const NONE: Self = Self(0);

    fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(2);
        Self(NEXT.fetch_add(2, Ordering::Relaxed))
    }
}

static POOLS: RwLock<BTreeMap<PoolId, Weak<Pool>>> = RwLock::new(BTreeMap::new());

thread_local! {
    /// Spares the registry's lock for a thread that keeps waking tasks of one pool.
    static LAST_POOL: RefCell<(PoolId, Weak<Pool>)> = const { RefCell::new((PoolId::NONE, Weak::new())) };
}

pub(crate) struct Pool {
    pub(super) id: PoolId,
    pub(super) injector: Injector<Runnable>,
    pub(super) shared: Box<[WorkerShared]>,
    pub(super) idle: CachePadded<Idle>,
    pub(super) clock: Arc<Clock>,
    pub(super) reactor: Option<Box<dyn Reactor>>,
    /// One for each worker, and then the standby's.
    pub(super) unparkers: Box<[Unparker]>,
    closed: AtomicBool,
    ended: AtomicBool,
    threads: Threads,
}

/// What other threads can reach of one worker.
pub(super) struct WorkerShared {
    /// The ends of its queue and its stack that hold the oldest tasks.
    pub(super) queue: Stealer<Runnable>,
    pub(super) stack: Stealer<Runnable>,
    pub(super) hot: Arc<CachePadded<WorkerCounters>>,
}

impl WorkerShared {
    /// The tasks that can be stolen.
    pub(super) fn len(&self) -> usize {
        self.queue.len() + self.stack.len()
    }
}

/// The part of a [`WorkerShared`] that its worker writes all the time.
#[derive(Default)]
pub(super) struct WorkerCounters {
    /// The task that runs next: usually the first that the current poll woke or spawned.
    pub(super) slot: AtomicCell<Option<Runnable>>,
    /// Whether the reactor ended its last sleep, less than a batch of polls ago.
    pub(super) serves_events: AtomicBool,
    pub(super) polls: AtomicU64,
    pub(super) steals: AtomicU64,
    pub(super) parks: AtomicU64,
}

/// One worker's counts at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WorkerStats {
    pub(crate) queued: usize,
    pub(crate) polls: u64,
    pub(crate) steals: u64,
    pub(crate) parks: u64,
}

/// A pool whose threads have not been started.
pub(crate) struct Unstarted {
    pub(crate) pool: Arc<Pool>,
    /// If there is a reactor. The caller gives it a thread.
    pub(crate) standby: Option<Standby>,
    locals: Vec<LocalQueues>,
}

impl Unstarted {
    /// Starts the workers. Each runs inside `surround`, which sets up its thread.
    pub(crate) fn start(
        self,
        options: &ThreadOptions,
        surround: impl Fn(&mut dyn FnMut()) + Clone + Send + 'static,
    ) -> io::Result<()> {
        for (index, local) in self.locals.into_iter().enumerate() {
            let mut worker = Some(local.into_worker(Arc::clone(&self.pool), index));
            let surround = surround.clone();
            let body = move || surround(&mut || worker.take().into_iter().for_each(Worker::run));
            self.pool.threads.spawn(options, &format!("worker-{index}"), body)?;
        }
        Ok(())
    }
}

impl Pool {
    pub(crate) fn prepare(workers: usize, clock: Arc<Clock>) -> Unstarted {
        Self::prepare_with(workers, clock, None)
    }

    /// A pool whose idle workers wait inside `reactor`.
    pub(crate) fn prepare_with(
        workers: usize,
        clock: Arc<Clock>,
        reactor: Option<Box<dyn Reactor>>,
    ) -> Unstarted {
        let locals: Vec<LocalQueues> =
            std::iter::repeat_with(LocalQueues::new).take(workers).collect();
        let shared = locals.iter().map(|local| WorkerShared {
            queue: local.queue.stealer(),
            stack: local.stack.stealer(),
            hot: Arc::default(),
        });
        let standby = reactor.is_some().then(Parker::new);
        let parkers = locals.iter().map(|local| &local.parker).chain(&standby);
        let pool = Arc::new(Self {
            id: PoolId::next(),
            injector: Injector::new(),
            shared: shared.collect(),
            idle: CachePadded::new(Idle::new(workers, reactor.is_some())),
            clock,
            reactor,
            unparkers: parkers.map(Unparker::new).collect(),
            closed: AtomicBool::new(false),
            ended: AtomicBool::new(false),
            threads: Threads::default(),
        });
        POOLS
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(pool.id, Arc::downgrade(&pool));
        let standby = standby.map(|parker| Standby { pool: Arc::clone(&pool), parker });
        Unstarted { pool, standby, locals }
    }

    pub(crate) fn id(&self) -> PoolId {
        self.id
    }

    pub(crate) fn injected(&self) -> usize {
        self.injector.len()
    }

    pub(crate) fn workers(&self) -> impl Iterator<Item = WorkerStats> {
        self.shared.iter().map(|worker| WorkerStats {
            queued: worker.len(),
            polls: worker.hot.polls.load(Ordering::Relaxed),
            steals: worker.hot.steals.load(Ordering::Relaxed),
            parks: worker.hot.parks.load(Ordering::Relaxed),
        })
    }

    /// Stops the workers, and joins those that end by `deadline`.
    pub(crate) fn close(&self, deadline: Instant) {
        self.closed.store(true, Ordering::SeqCst);
        self.unparkers.iter().for_each(Unparker::unpark);
        self.threads.join(deadline);
    }

    pub(crate) fn has_threads(&self) -> bool {
        self.threads.any_running()
    }

    /// Drops the queued tasks, and any that come later.
    pub(crate) fn end(&self) {
        self.ended.store(true, Ordering::SeqCst);
        self.drain();
        POOLS.write().unwrap_or_else(PoisonError::into_inner).remove(&self.id);
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }

    #[inline]
    pub(super) fn unpark(&self, thread: Option<usize>) {
        if let Some(thread) = thread {
            self.unparkers[thread].unpark();
        }
    }

    /// An only worker stays out of a reactor that runs tasks, since one that blocks would stop every fiber.
    pub(super) fn may_workers_enter_reactor(&self) -> bool {
        self.reactor.as_ref().is_some_and(|reactor| self.shared.len() > 1 || !reactor.runs_tasks())
    }

    /// Whether there is anything for a searching worker to find.
    pub(super) fn has_work(&self) -> bool {
        !self.injector.is_empty() || self.shared.iter().any(|worker| worker.len() > 0)
    }

    /// Whether any worker has just been given work by the reactor.
    pub(super) fn is_serving_events(&self) -> bool {
        self.shared.iter().any(|worker| worker.hot.serves_events.load(Ordering::Relaxed))
    }

    pub(super) fn drain_if_ended(&self) {
        if self.ended.load(Ordering::SeqCst) {
            self.drain();
        }
    }

    /// Drops every queued task, including those behind a worker that is stuck.
    pub(super) fn drain(&self) {
        while let Some(runnable) = settle(|| self.injector.steal()) {
            deep_drop::drop_link(runnable);
        }
        for worker in &self.shared {
            while let Some(runnable) = worker
                .hot
                .slot
                .take()
                .or_else(|| settle(|| worker.queue.steal().or_else(|| worker.stack.steal())))
            {
                deep_drop::drop_link(runnable);
            }
        }
    }
}

/// Steals until the answer is definite: a lost race does not mean that the queue is empty.
pub(super) fn settle(steal: impl FnMut() -> Steal<Runnable>) -> Option<Runnable> {
    std::iter::repeat_with(steal).find(|attempt| !attempt.is_retry())?.success()
}

/// Queues a task from a thread that is not one of its pool's workers.
pub(super) fn push_remote(id: PoolId, runnable: Runnable) {
    let Some(pool) = find(id) else {
        return off_this_stack(|| deep_drop::drop_link(runnable));
    };
    pool.injector.push(runnable);
    pool.unpark(pool.idle.notify());
    if pool.ended.load(Ordering::SeqCst) {
        off_this_stack(move || pool.drain());
    }
}

fn find(id: PoolId) -> Option<Arc<Pool>> {
    let look_up = || {
        POOLS.read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned().unwrap_or_default()
    };
    let cached = LAST_POOL.try_with(|last| {
        let mut last = last.borrow_mut();
        if last.0 != id {
            *last = (id, look_up());
        }
        last.1.upgrade()
    });
    cached.unwrap_or_else(|_| look_up().upgrade())
}
