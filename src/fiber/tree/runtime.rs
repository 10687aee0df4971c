//! What the fibers of one runtime share.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::{Cleanups, Executor, JobHost, Nursery, Record, ambient};
use crate::cause::{
    Cause, Erasable, Exit, FiberId, ForkPoint, Interruption, Origin, UnobservedFailure,
};
use crate::executor::{BlockingPool, Inbox, PoolId, Route, ThreadOptions};
use crate::support::shard::Sharded;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::{span, unwind};
use crate::time::Clock;
use crate::tokio_context::TokioContext;
use crate::turn;

/// Is told of each new fiber, once that is in its inbox.
type OnStart = dyn Fn(Arc<Inbox>, Arc<Record>) + Send + Sync;

/// Who polls a runtime's fibers.
pub(crate) enum Host {
    Pool {
        id: PoolId,
        workers: usize,
    },
    /// One owner polls them all: the test runtime, or a single future.
    Inbox(Arc<Inbox>),
    /// The same, but each has an inbox of its own, so that the owner can choose among them.
    Inboxes(Box<OnStart>),
    /// Each is a task on somebody else's executor.
    Foreign(Arc<dyn Executor>),
    /// The surrounding tokio runtime, or else the global pool.
    Ambient,
}

impl Host {
    /// Whether it is known that no two fibers can run at once.
    pub(crate) fn has_one_thread(&self) -> bool {
        matches!(self, Self::Inbox(_) | Self::Pool { workers: 1, .. })
    }
}

pub(crate) enum Placement<'a> {
    /// It gets a task, which a shutdown can drop.
    Task(Route, Option<(&'a OnStart, Arc<Inbox>)>),
    /// It is polled by a host's task, which spares it a queue.
    Job(JobHost<'a>),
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
    /// Whether the fibers may be run again, and must then do the same.
    pub(crate) is_replayed: bool,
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
            is_replayed: false,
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
    id_prefixes: [OnceLock<NonZeroU64>; FiberId::LENGTHS],
    counters: Sharded<CachePadded<Counters>>,
    /// Weak, because each root holds the runtime.
    roots: OnceLock<Sharded<Weak<Nursery>>>,
    owned_daemons: OnceLock<Weak<Nursery>>,
    /// Set before the first root is interrupted.
    shutdown: OnceLock<Interruption>,
    /// Fibers that have outlived their parent, because the effect that awaits them has moved.
    pub(super) disowned: Mutex<Vec<Weak<Record>>>,
    /// The fibers in which a shutdown has made a finalizer fail.
    pub(crate) cut_short: Mutex<Vec<ForkPoint>>,
}

impl RuntimeShared {
    #[inline]
    pub(crate) fn next_fiber_id(&self) -> FiberId {
        let (shard, shards) = (self.counters.index(), self.counters.all());
        let count = shards[shard].forked.fetch_add(1, Ordering::Relaxed);
        FiberId::new(&self.id_prefixes, count * shards.len() as u64 + shard as u64 + 1)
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

    /// Says who will poll a new fiber.
    #[inline]
    pub(crate) fn place(&self) -> Placement<'_> {
        match &self.host {
            Host::Pool { id, .. } => Placement::Task(Route::Pool(*id), None),
            Host::Inbox(inbox) => Placement::Task(Route::Inbox(Arc::clone(inbox)), None),
            Host::Inboxes(on_start) => {
                let inbox = Arc::<Inbox>::default();
                Placement::Task(Route::Inbox(Arc::clone(&inbox)), Some((&**on_start, inbox)))
            }
            Host::Foreign(executor) => Placement::Job(JobHost::Foreign(&**executor)),
            // Under any tokio context, a stand-in too, a fiber needs a job in order to have one itself.
            Host::Ambient => match TokioContext::current() {
                Some(tokio) => Placement::Job(JobHost::Ambient(tokio)),
                None => Placement::Task(Route::Pool(ambient::pool()), None),
            },
        }
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        self.shutdown.get().is_some()
    }

    /// Interrupts `fiber` at once, if it is a root that a shutdown has yet to reach.
    pub(crate) fn hasten_shutdown(&self, fiber: &Record) {
        let Some(why) = self.shutdown.get() else { return };
        let mut shards = self.roots.get().into_iter().flat_map(Sharded::all);
        if shards.any(|roots| roots.as_ptr() == Arc::as_ptr(&fiber.nursery)) {
            fiber.interrupt(*why);
        }
    }

    /// Every fiber that has not ended, each after its parent.
    pub(crate) fn fibers(&self) -> Vec<Arc<Record>> {
        self.fibers_where(|_| true)
    }

    /// Like [`fibers`](Self::fibers), less those that `is_wanted` rejects and all under them.
    fn fibers_where(&self, is_wanted: impl Fn(&Arc<Record>) -> bool) -> Vec<Arc<Record>> {
        let roots = self.roots.get().into_iter().flat_map(Sharded::all);
        let roots = roots.chain(self.owned_daemons.get()).filter_map(Weak::upgrade);
        let disowned = self.disowned.lock().clone();
        let tops = roots.flat_map(|roots| roots.members());
        let tops = tops.chain(disowned.iter().filter_map(Weak::upgrade));
        let mut fibers: Vec<_> = tops.filter(&is_wanted).collect();
        let mut visited = 0;
        while let Some(fiber) = fibers.get(visited) {
            fibers.extend(fiber.children().into_iter().filter(&is_wanted));
            visited += 1;
        }
        fibers.retain(|fiber| !fiber.is_done());
        fibers
    }

    /// Interrupts every fiber but those that work for a finalizer.
    pub(crate) fn interrupt_fibers(&self, why: Interruption) {
        let fibers = self.fibers_where(|fiber| !fiber.is_finalizing());
        fibers.iter().for_each(|fiber| fiber.interrupt(why));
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
    pub(crate) fn new(shared: &Arc<RuntimeShared>) -> Self {
        Self(Arc::new(CachePadded::new(Arc::clone(shared))))
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Arc<RuntimeShared> {
        &self.0
    }

    /// Sets this thread up to poll the runtime's fibers while `f` runs.
    pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
        let shared = self.shared();
        let f = || turn::with_allowance(shared.settings.yield_after, f);
        RUNTIME.set(self, || match shared.host {
            // Tokio cannot see that these workers are busy, and would advance a paused clock meanwhile.
            Host::Pool { .. } => shared.clock.enter(f),
            _ => shared.clock.enter_hosted(f),
        })
    }

    /// [`enter`](Self::enter) for one turn of a fiber that has no task.
    #[inline]
    pub(super) fn enter_for_turn<R>(&self, f: impl FnOnce() -> R) -> R {
        let shared = self.shared();
        // Every runtime sets a clock, so there is none to hide, and the ambient one is the default.
        if matches!(shared.host, Host::Ambient) && !Clock::is_any_current() {
            return Clock::enter_default(|| turn::with_allowance(shared.settings.yield_after, f));
        }
        self.enter(f)
    }

    /// Whether this thread is set up to poll the fibers of `shared`.
    pub(crate) fn is_entered(shared: &Arc<RuntimeShared>) -> bool {
        RUNTIME.is_set() && RUNTIME.with(|runtime| Arc::ptr_eq(runtime.shared(), shared))
    }

    /// A reference to the same runtime that is cheap to clone and drop on this thread.
    pub(crate) fn on_this_thread(&self) -> Self {
        if Self::is_entered(self.shared()) { RUNTIME.with(Self::clone) } else { self.clone() }
    }

    /// Where a fiber with no parent goes. Once a shutdown has begun, that refuses it.
    #[track_caller]
    pub(crate) fn roots(&self) -> Arc<Nursery> {
        self.or_closed(self.shared().roots.get().map(Sharded::local))
    }

    /// Where a daemon goes that its owner will interrupt. A shutdown closes that last.
    #[track_caller]
    pub(crate) fn owned_daemons(&self) -> Arc<Nursery> {
        self.or_closed(self.shared().owned_daemons.get())
    }

    #[track_caller]
    fn or_closed(&self, nursery: Option<&Weak<Nursery>>) -> Arc<Nursery> {
        let site = std::panic::Location::caller();
        nursery.and_then(Weak::upgrade).unwrap_or_else(|| {
            let closed = Nursery::for_roots(self.clone());
            closed.close(Interruption::new(Origin::Shutdown, site));
            closed
        })
    }
}

/// The scopes that hold a runtime's parentless fibers.
pub(crate) struct Roots {
    /// One for each group of threads.
    shards: Sharded<Arc<Nursery>>,
    owned_daemons: Arc<Nursery>,
}

impl Roots {
    /// Makes a runtime for about `threads` threads to use at once.
    pub(crate) fn new(host: Host, clock: Arc<Clock>, settings: Settings, threads: usize) -> Self {
        unwind::note_panic_locations();
        let shared = Arc::new(RuntimeShared {
            host,
            clock,
            blocking: BlockingPool::new(
                settings.blocking_limit,
                settings.blocking_keep_alive,
                settings.threads.clone(),
            ),
            settings,
            cleanups: Arc::default(),
            id_prefixes: Default::default(),
            counters: Sharded::new(threads, CachePadded::default),
            roots: OnceLock::new(),
            owned_daemons: OnceLock::new(),
            shutdown: OnceLock::new(),
            disowned: Mutex::default(),
            cut_short: Mutex::default(),
        });
        let roots = Sharded::new(threads, || Nursery::for_roots(RuntimeRef::new(&shared)));
        shared.roots.get_or_init(|| roots.map(Arc::downgrade));
        let owned_daemons = Nursery::for_roots(RuntimeRef::new(&shared));
        shared.owned_daemons.get_or_init(|| Arc::downgrade(&owned_daemons));
        Self { shards: roots, owned_daemons }
    }

    #[inline]
    pub(crate) fn local(&self) -> &Arc<Nursery> {
        self.shards.local()
    }

    pub(crate) fn shared(&self) -> &Arc<RuntimeShared> {
        self.local().shared()
    }

    /// Refuses new roots, and interrupts those there are.
    pub(crate) fn close(&self, why: Interruption) {
        self.shared().shutdown.get_or_init(|| why);
        for roots in self.shards.all() {
            roots.close(why);
        }
    }

    /// Closes, and waits until every fiber has ended.
    pub(crate) fn poll_close(&self, why: Interruption, cx: &mut Context<'_>) -> Poll<()> {
        self.close(why);
        if !self.shards.all().iter().all(|roots| roots.poll_close(why, cx).is_ready()) {
            return Poll::Pending;
        }
        // A daemon that is cleaning up may own others, or start more. Only when none is cleaning up
        // are the rest sure to be owned from outside the runtime.
        loop {
            let daemons = self.owned_daemons.members();
            if daemons.is_empty() {
                return self.owned_daemons.poll_close(why, cx);
            }
            match daemons.iter().rfind(|daemon| daemon.is_interrupted()) {
                Some(daemon) => ready!(daemon.poll_done(&mut None, cx.waker())),
                None => daemons.iter().for_each(|daemon| daemon.interrupt(why)),
            }
        }
    }
}
