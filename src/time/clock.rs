//! A clock and its timers, real or virtual.
//!
//! Timers live in one store per group of threads. A real clock fires them from a thread of its own,
//! so no stuck worker can hold them up. That thread sleeps until `planned`, which is never later
//! than any deadline: a pass resets it before it locks the stores, and an insertion lowers it after
//! it has unlocked one. A busy worker may claim a pass first. Cancelling leaves `planned` alone, at
//! the price of one empty pass.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::task::Waker;
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::store::Store;
use super::tokio_clock::{self, TokioClock};
use crate::support::shard::{self, Sharded};
use crate::support::shim::Mutex;
use crate::support::unwind;

/// Nanoseconds since [`ORIGIN`].
pub(crate) type Ticks = u64;

/// A deadline that is never reached.
pub(crate) const NEVER: Ticks = Ticks::MAX;

/// Wakers collected under one hold of a store's lock.
const FIRING_BATCH: usize = 64;
/// How soon the driver repeats a worker's pass, in case that worker has been held up in it.
const HANDOVER: Duration = Duration::from_millis(1);

/// How far the origin lies before its first use. A paused tokio clock may have stopped before then.
const BACKDATING: Duration = Duration::from_secs(365 * 24 * 3600);

/// When this crate first needed the time, which is where virtual clocks start.
static FIRST_USE: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
pub(super) static ORIGIN: LazyLock<std::time::Instant> = LazyLock::new(|| {
    // Some systems have no instants from before they booted.
    let mut spans = std::iter::successors(Some(BACKDATING), |span| Some(*span / 2));
    spans.find_map(|span| FIRST_USE.checked_sub(span)).unwrap_or(*FIRST_USE)
});
static GLOBAL: LazyLock<Arc<Clock>> =
    LazyLock::new(|| Clock::real(shard::parallelism(), "fibrant"));

scoped_tls::scoped_thread_local!(static CURRENT: Arc<Clock>);

thread_local! {
    /// What `CURRENT` is, which is quicker to ask than the clock itself.
    static KIND: Cell<Kind> = const { Cell::new(Kind::Unset) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Unset,
    Real,
    Virtual,
}

pub(super) type SharedStore = Arc<CachePadded<Mutex<Store>>>;

#[derive(Debug)]
pub(crate) struct Clock {
    stores: Sharded<SharedStore>,
    virtual_now: Option<AtomicU64>,
    /// Where a virtual clock that is catching up will arrive. New waits count from there.
    destination: AtomicU64,
    planned: AtomicU64,
    closed: AtomicBool,
    thread_name: String,
    driver: OnceLock<Thread>,
    driver_exit: Mutex<Option<JoinHandle<()>>>,
}

/// The time on the current clock.
#[inline]
pub(crate) fn ticks_now() -> Ticks {
    match TokioClock::current() {
        Some(tokio) => ticks_at(tokio.now()),
        None if KIND.get() == Kind::Virtual => CURRENT.with(|clock| clock.now()),
        None => real_now(),
    }
}

/// Whether the current clock is one that no test can move.
#[inline]
pub(crate) fn is_time_real() -> bool {
    KIND.get() != Kind::Virtual && TokioClock::current().is_none()
}

/// From when a wait counts that begins at `now`.
#[inline]
pub(crate) fn start_of_wait(now: Ticks) -> Ticks {
    if KIND.get() != Kind::Virtual {
        return now;
    }
    now.max(CURRENT.with(|clock| clock.destination.load(Ordering::Relaxed)))
}

#[inline]
pub(crate) fn ticks_after(start: Ticks, duration: Duration) -> Ticks {
    let nanos = duration.as_secs().saturating_mul(1_000_000_000);
    start.saturating_add(nanos).saturating_add(duration.subsec_nanos().into())
}

pub(super) fn ticks_at(instant: std::time::Instant) -> Ticks {
    ticks_after(0, instant.saturating_duration_since(*ORIGIN))
}

#[inline]
fn real_now() -> Ticks {
    ticks_after(0, ORIGIN.elapsed())
}

/// Sets a timer on the current clock, or on the global one if that has been closed.
pub(super) fn register(deadline: Ticks, waker: &Waker) -> (SharedStore, usize) {
    let local =
        Clock::is_any_current().then(|| CURRENT.with(|clock| clock.insert(deadline, waker)));
    local.flatten().or_else(|| GLOBAL.insert(deadline, waker)).expect("the global clock stays open")
}

impl Clock {
    pub(crate) fn real(threads: usize, thread_prefix: &str) -> Arc<Self> {
        Self::new(threads, None, format!("{thread_prefix}-timer"))
    }

    /// A clock that moves only by [`advance_to`](Self::advance_to).
    pub(crate) fn stopped() -> Arc<Self> {
        Self::new(1, Some(AtomicU64::new(ticks_at(*FIRST_USE))), String::new())
    }

    pub(crate) fn global() -> Arc<Self> {
        Arc::clone(&GLOBAL)
    }

    fn new(threads: usize, virtual_now: Option<AtomicU64>, thread_name: String) -> Arc<Self> {
        Arc::new(Self {
            stores: Sharded::new(threads, SharedStore::default),
            virtual_now,
            destination: AtomicU64::new(0),
            planned: AtomicU64::new(NEVER),
            closed: AtomicBool::new(false),
            thread_name,
            driver: OnceLock::new(),
            driver_exit: Mutex::default(),
        })
    }

    /// Makes this the current clock while `f` runs.
    pub(crate) fn enter<R>(self: &Arc<Self>, f: impl FnOnce() -> R) -> R {
        self.make_current(|| tokio_clock::following(false, f))
    }

    /// [`enter`](Self::enter) for work inside a host's task: a real clock then gives way to tokio's.
    pub(crate) fn enter_hosted<R>(self: &Arc<Self>, f: impl FnOnce() -> R) -> R {
        self.make_current(|| tokio_clock::following(!self.is_virtual(), f))
    }

    /// [`enter_hosted`](Self::enter_hosted) for the global clock, where no other is current.
    #[inline]
    pub(crate) fn enter_default<R>(f: impl FnOnce() -> R) -> R {
        tokio_clock::following(true, f)
    }

    #[inline]
    pub(crate) fn is_any_current() -> bool {
        KIND.get() != Kind::Unset
    }

    fn make_current<R>(self: &Arc<Self>, f: impl FnOnce() -> R) -> R {
        struct Restore(Kind);
        impl Drop for Restore {
            fn drop(&mut self) {
                KIND.set(self.0);
            }
        }
        let kind = if self.is_virtual() { Kind::Virtual } else { Kind::Real };
        let _restore = Restore(KIND.replace(kind));
        CURRENT.set(self, f)
    }

    pub(crate) fn is_virtual(&self) -> bool {
        self.virtual_now.is_some()
    }

    #[inline]
    pub(crate) fn now(&self) -> Ticks {
        self.virtual_now.as_ref().map_or_else(real_now, |now| now.load(Ordering::Acquire))
    }

    pub(crate) fn pending_timers(&self) -> usize {
        self.stores.all().iter().map(|store| store.lock().len()).sum()
    }

    pub(crate) fn next_deadline(&self) -> Option<Ticks> {
        self.stores.all().iter().filter_map(|store| store.lock().next_deadline()).min()
    }

    /// Moves a virtual clock forward and fires what is then due.
    pub(crate) fn advance_to(&self, time: Ticks) {
        if let Some(now) = &self.virtual_now {
            now.fetch_max(time.min(NEVER - 1), Ordering::AcqRel);
            self.fire_until(self.now());
        }
    }

    pub(crate) fn set_destination(&self, time: Ticks) {
        self.destination.fetch_max(time.min(NEVER - 1), Ordering::Relaxed);
    }

    /// Fires what is due. Busy workers call it, as they may be keeping the driver off the CPU.
    pub(crate) fn fire_due(&self) {
        let planned = self.planned.load(Ordering::Acquire);
        if planned != NEVER && planned <= self.now() {
            self.claim_pass(planned, ticks_after(self.now(), HANDOVER));
        }
    }

    /// Makes the pass that is due at `planned`, unless another thread has. The next is due by `next`.
    fn claim_pass(&self, planned: Ticks, next: Ticks) {
        if self.planned.compare_exchange(planned, next, Ordering::AcqRel, Ordering::Relaxed).is_ok()
        {
            self.fire_until(self.now());
        }
    }

    /// Whether the caller is a waker that the driver is waking.
    pub(crate) fn owns_current_thread(&self) -> bool {
        self.driver.get().is_some_and(|driver| driver.id() == thread::current().id())
    }

    /// Stops the driver. Pending sleeps are woken, and move to the clock that next polls them.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.fire_until(NEVER);
        let driver = self.driver_exit.lock().take();
        if let Some(driver) = driver.filter(|_| !self.owns_current_thread()) {
            driver.thread().unpark();
            driver.join().expect("the timer thread contains every panic");
        }
    }

    fn insert(self: &Arc<Self>, deadline: Ticks, waker: &Waker) -> Option<(SharedStore, usize)> {
        let waker = waker.clone();
        let shared = self.stores.local();
        let mut store = shared.lock();
        if self.closed.load(Ordering::Acquire) {
            return None;
        }
        let key = store.insert(deadline, waker);
        drop(store);
        if !self.is_virtual() {
            self.driver.get_or_init(|| self.start_driver());
            self.plan(deadline);
        }
        Some((Arc::clone(shared), key))
    }

    #[inline]
    fn plan(&self, deadline: Ticks) {
        if deadline < self.planned.load(Ordering::Acquire)
            && deadline < self.planned.fetch_min(deadline, Ordering::AcqRel)
            && let Some(driver) = self.driver.get()
        {
            driver.unpark();
        }
    }

    fn fire_until(&self, now: Ticks) {
        let mut due = Vec::new();
        for store in self.stores.all() {
            loop {
                let mut store = store.lock();
                due.extend(std::iter::from_fn(|| store.pop_due(now)).take(FIRING_BATCH));
                let next = store.next_deadline().unwrap_or(NEVER);
                drop(store);
                let drained = due.len() < FIRING_BATCH;
                due.drain(..).for_each(unwind::wake);
                if drained {
                    self.plan(next);
                    break;
                }
            }
        }
    }

    #[cold]
    fn start_driver(self: &Arc<Self>) -> Thread {
        let clock = Arc::clone(self);
        let mut exit = self.driver_exit.lock();
        let spawned =
            thread::Builder::new().name(self.thread_name.clone()).spawn(move || clock.drive());
        exit.insert(spawned.expect("fibrant could not start its timer thread")).thread().clone()
    }

    fn drive(&self) {
        while !self.closed.load(Ordering::Acquire) {
            let now = self.now();
            match self.planned.load(Ordering::Acquire) {
                NEVER => thread::park(),
                planned if planned <= now => self.claim_pass(planned, NEVER),
                planned => thread::park_timeout(Duration::from_nanos(planned - now)),
            }
        }
    }
}
