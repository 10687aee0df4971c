//! What the fibers of one runtime share.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::{Cleanups, Executor, Job, Nursery, Record, ambient};
use crate::cause::{Cause, Erasable, Exit, FiberId, Interruption, Origin, UnobservedFailure};
use crate::executor::{BlockingPool, Inbox, PoolId, Route, ThreadOptions};
use crate::support::shard::Sharded;
use crate::support::site::Site;
use crate::support::{span, unwind};
use crate::time::Clock;
use crate::turn;

/// Who polls a runtime's fibers.
pub(crate) enum Host {
    Pool(PoolId),
    /// One owner polls them all: the test runtime, or a single future.
    Inbox(Arc<Inbox>),
    /// Each is a task on somebody else's executor.
    Foreign(Arc<dyn Executor>),
    /// The surrounding tokio runtime, or else the global pool.
    Ambient,
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) yield_after: u32,
    pub(crate) threads: ThreadOptions,
    pub(crate) blocking_limit: usize,
    pub(crate) blocking_keep_alive: Duration,
    pub(crate) on_unobserved: Arc<dyn Fn(UnobservedFailure) + Send + Sync>,
    /// Called at every point where a fiber could be interrupted.
    pub(crate) probe: Option<Arc<dyn Fn(Site) + Send + Sync>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            yield_after: 2048,
            threads: ThreadOptions::default(),
            blocking_limit: 256,
            blocking_keep_alive: Duration::from_secs(10),
            on_unobserved: Arc::new(|failure| span::log_error(&failure)),
            probe: None,
        }
    }
}

/// Counts of fibers, kept for each group of threads.
#[derive(Default)]
struct Counters {
    forked: AtomicU64,
    succeeded: AtomicU64,
    failed: AtomicU64,
    interrupted: AtomicU64,
}

/// The sums of a runtime's [`Counters`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Totals {
    pub(crate) forked: u64,
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    pub(crate) interrupted: u64,
}

pub(crate) struct RuntimeShared {
    pub(crate) host: Host,
    pub(crate) clock: Arc<Clock>,
    pub(crate) blocking: Arc<BlockingPool>,
    pub(crate) settings: Settings,
    pub(crate) cleanups: Arc<Cleanups>,
    number: u16,
    counters: Sharded<CachePadded<Counters>>,
    /// Weak, because each root holds the runtime.
    roots: OnceLock<Sharded<Weak<Nursery>>>,
}

impl RuntimeShared {
    #[inline]
    pub(crate) fn next_fiber_id(&self) -> FiberId {
        let (shard, shards) = (self.counters.index(), self.counters.all());
        let count = shards[shard].forked.fetch_add(1, Ordering::Relaxed);
        FiberId::new(self.number, count.wrapping_mul(shards.len() as u64) + shard as u64 + 1)
    }

    #[inline]
    pub(crate) fn count_exit<A, E>(&self, exit: &Exit<A, E>) {
        let counters = self.counters.local();
        let counter = match exit {
            Ok(_) => &counters.succeeded,
            Err(cause) if cause.is_interrupted_only() => &counters.interrupted,
            Err(_) => &counters.failed,
        };
        counter.fetch_add(1, Ordering::Release);
    }

    pub(crate) fn totals(&self) -> Totals {
        let sum = |counter: fn(&Counters) -> &AtomicU64| {
            self.counters
                .all()
                .iter()
                .map(|counters| counter(counters).load(Ordering::Acquire))
                .sum()
        };
        // Forks are read last, so that no fiber is counted as ended and not as forked.
        Totals {
            succeeded: sum(|counters| &counters.succeeded),
            failed: sum(|counters| &counters.failed),
            interrupted: sum(|counters| &counters.interrupted),
            forked: sum(|counters| &counters.forked),
        }
    }

    #[inline]
    pub(crate) fn is_probed(&self) -> bool {
        self.settings.probe.is_some()
    }

    #[cold]
    pub(crate) fn probe(&self, site: Site) {
        self.settings.probe.iter().for_each(|probe| probe(site));
    }

    pub(crate) fn report<E: Erasable>(&self, fiber: FiberId, cause: Cause<E>) {
        unwind::contain(move || {
            (self.settings.on_unobserved)(UnobservedFailure::new(fiber, &cause))
        });
    }

    /// Where a new fiber is queued. If that is an inbox of its own, it needs to be [carried](Self::carry).
    #[inline]
    pub(crate) fn place(&self) -> (Route, Option<Arc<Inbox>>) {
        let pool = match &self.host {
            Host::Pool(pool) => Some(*pool),
            Host::Inbox(inbox) => return (Route::Inbox(Arc::clone(inbox)), None),
            Host::Foreign(_) => None,
            Host::Ambient => ambient::pool_if_no_tokio(),
        };
        let own_inbox = || {
            let inbox = Arc::<Inbox>::default();
            (Route::Inbox(Arc::clone(&inbox)), Some(inbox))
        };
        pool.map_or_else(own_inbox, |pool| (Route::Pool(pool), None))
    }

    /// Gives the host a job that polls `fiber` whenever it turns up in `inbox`.
    pub(crate) fn carry(&self, inbox: Arc<Inbox>, fiber: &Arc<Record>) {
        let job = Job::for_fiber(inbox, Arc::clone(fiber));
        match &self.host {
            Host::Foreign(executor) => executor.spawn(job),
            _ => ambient::spawn(job),
        }
    }

    /// Every fiber that has not ended, each after its parent.
    pub(crate) fn fibers(&self) -> Vec<Arc<Record>> {
        let roots = self.roots.get().into_iter().flat_map(Sharded::all).filter_map(Weak::upgrade);
        let mut fibers: Vec<_> = roots.flat_map(|roots| roots.members()).collect();
        let mut visited = 0;
        while let Some(fiber) = fibers.get(visited) {
            fibers.extend(fiber.children());
            visited += 1;
        }
        fibers.retain(|fiber| !fiber.is_done());
        fibers
    }

    pub(crate) fn interrupt_fibers(&self, why: Interruption) {
        self.fibers().iter().for_each(|fiber| fiber.interrupt(why));
    }

    /// Cancels every task, children first. It must come before the run queue refuses tasks, or a wake
    /// could have to drop one.
    pub(crate) fn drop_tasks(&self) {
        self.fibers().iter().rev().for_each(|fiber| fiber.drop_task());
    }
}

scoped_tls::scoped_thread_local!(static RUNTIME: RuntimeRef);

/// A reference to a [`RuntimeShared`] with a refcount of its own, so that threads do not share one.
#[derive(Clone)]
pub(crate) struct RuntimeRef(Arc<CachePadded<Arc<RuntimeShared>>>);

impl RuntimeRef {
    pub(crate) fn new(env: &Arc<RuntimeShared>) -> Self {
        Self(Arc::new(CachePadded::new(Arc::clone(env))))
    }

    #[inline]
    pub(crate) fn env(&self) -> &Arc<RuntimeShared> {
        &self.0
    }

    /// Sets this thread up to poll the runtime's fibers while `f` runs.
    pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
        let env = self.env();
        RUNTIME.set(self, || env.clock.enter(|| turn::with_allowance(env.settings.yield_after, f)))
    }

    /// Whether this thread is set up to poll the fibers of `env`.
    pub(crate) fn is_entered(env: &Arc<RuntimeShared>) -> bool {
        RUNTIME.is_set() && RUNTIME.with(|runtime| Arc::ptr_eq(runtime.env(), env))
    }

    /// A reference to the same runtime that is cheap to clone and drop on this thread.
    pub(crate) fn on_this_thread(&self) -> Self {
        if Self::is_entered(self.env()) { RUNTIME.with(Self::clone) } else { self.clone() }
    }

    /// Where a fiber with no parent goes. Once the runtime is gone, that refuses it.
    #[track_caller]
    pub(crate) fn roots(&self) -> Arc<Nursery> {
        let site = std::panic::Location::caller();
        self.env().roots.get().and_then(|roots| roots.local().upgrade()).unwrap_or_else(|| {
            let closed = Nursery::for_roots(self.clone());
            closed.close(Interruption::new(Origin::Shutdown, site));
            closed
        })
    }
}

/// The scopes that hold a runtime's parentless fibers: one for each group of threads.
pub(crate) struct Roots(Sharded<Arc<Nursery>>);

impl Roots {
    /// Makes a runtime for about `threads` threads to use at once.
    pub(crate) fn new(host: Host, clock: Arc<Clock>, settings: Settings, threads: usize) -> Self {
        static NEXT_NUMBER: AtomicU16 = AtomicU16::new(0);
        unwind::note_panic_locations();
        let env = Arc::new(RuntimeShared {
            host,
            clock,
            blocking: BlockingPool::new(
                settings.blocking_limit,
                settings.blocking_keep_alive,
                settings.threads.clone(),
            ),
            settings,
            cleanups: Arc::default(),
            number: NEXT_NUMBER.fetch_add(1, Ordering::Relaxed),
            counters: Sharded::new(threads, CachePadded::default),
            roots: OnceLock::new(),
        });
        let roots = Sharded::new(threads, || Nursery::for_roots(RuntimeRef::new(&env)));
        env.roots.get_or_init(|| roots.map(Arc::downgrade));
        Self(roots)
    }

    #[inline]
    pub(crate) fn local(&self) -> &Arc<Nursery> {
        self.0.local()
    }

    pub(crate) fn env(&self) -> &Arc<RuntimeShared> {
        self.local().env()
    }

    /// Refuses new roots, and interrupts those there are.
    pub(crate) fn close(&self, why: Interruption) {
        for roots in self.0.all() {
            roots.close(why);
        }
    }

    /// Closes, and waits until every fiber has ended.
    pub(crate) fn poll_close(&self, why: Interruption, cx: &mut Context<'_>) -> Poll<()> {
        self.close(why);
        let has_ended = self.0.all().iter().all(|roots| roots.poll_close(why, cx).is_ready());
        if has_ended { Poll::Ready(()) } else { Poll::Pending }
    }
}
