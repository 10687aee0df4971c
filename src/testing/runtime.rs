use std::cell::Cell;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use crate::cause::{Exit, Interruption, Origin, UnobservedFailure};
use crate::diagnostics::{Dump, Metrics};
use crate::executor::Inbox;
use crate::fiber::{Fiber, Host, IntoEffect, Roots, RuntimeShared, Settings};
use crate::runtime::Handle;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::{random, span};
use crate::time::{Clock, Instant, NEVER, Ticks, ticks_after};

/// How long a turn that starts a blocking job waits for it by default.
pub(super) const JOB_PATIENCE: Duration = Duration::from_millis(20);
/// How long it takes, with only blocking jobs left to wait for, before they are taken to be stuck.
const STUCK_JOB: Duration = Duration::from_secs(10);
/// The virtual time that each stage of a shutdown may take.
const SHUTDOWN_TIME: Duration = Duration::from_secs(24 * 60 * 60);
/// The turns that each stage of a shutdown may take, besides a hundred for each fiber.
const SHUTDOWN_TURNS: [u64; 2] = [10_000, 1_000_000];

/// What a run may use before it stops short.
#[derive(Clone, Copy)]
struct Limits {
    /// No timer after this fires.
    horizon: Ticks,
    turns: u64,
    waits_for_stuck_jobs: bool,
}

impl Limits {
    const NONE: Self = Self { horizon: NEVER, turns: u64::MAX, waits_for_stuck_jobs: true };
}

/// Why a run stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// It reached its goal, or nothing more could happen.
    Settled,
    OutOfTurns,
    StuckJob,
}

enum Step {
    TookTurn,
    WaitedForJob,
    MovedTime,
}

/// The real run loop on the calling thread, with a seeded scheduler and virtual time.
///
/// - The seed picks among the runnable fibers at every turn, and also decides jitter and fair selects.
///   The same seed replays the same run.
/// - Time stands still while any fiber can run or a [`blocking`](crate::Effect::blocking) job is
///   unfinished. Then it jumps to the next timer.
/// - With nothing left that could wake a fiber, it reports a deadlock at once. It does not wait for
///   other threads.
///
/// Dropping it interrupts and cleans up the fibers that are left, and logs those that were daemons.
///
/// ```
/// use std::time::Duration;
/// use fibrant::testing::TestRuntime;
/// use fibrant::{Effect, now, sleep};
///
/// let slept = TestRuntime::new(1).block_on(Effect::<_>::from_future(async {
///     let start = now();
///     sleep(Duration::from_secs(3600)).await;
///     start.elapsed()
/// }));
/// assert_eq!(slept, Ok(Duration::from_secs(3600)));
/// ```
#[doc(alias("TestClock", "TestControl", "start_paused", "pause"))]
pub struct TestRuntime {
    seed: u64,
    chance: Mutex<u64>,
    handle: Handle,
    inbox: Arc<Inbox>,
    unobserved: Arc<Mutex<Vec<UnobservedFailure>>>,
    job_patience: Duration,
    /// Where it was made, which stands for where it is dropped.
    site: Site,
}

impl TestRuntime {
    /// A runtime whose every choice follows from `seed`.
    #[track_caller]
    pub fn new(seed: u64) -> Self {
        Self::with_settings(seed, Settings::default())
    }

    /// Like [`new`](Self::new), but fibers yield after `steps` steps. A small number mixes them more.
    ///
    /// # Panics
    /// If `steps` is zero.
    #[track_caller]
    pub fn with_yield_after(seed: u64, steps: u32) -> Self {
        assert!(steps > 0, "`steps` must be at least 1");
        Self::with_settings(seed, Settings { yield_after: steps, ..Settings::default() })
    }

    /// Sets how long, in real time, all fibers stand still for a [`blocking`](crate::Effect::blocking) job
    /// that has just been started. The default is 20 ms.
    ///
    /// A job that ends within it replays exactly. A longer one runs beside the fibers, so that it can
    /// wait for them, and when it ends is then not up to the seed.
    #[must_use]
    pub fn job_patience(mut self, limit: Duration) -> Self {
        self.job_patience = limit;
        self
    }

    #[track_caller]
    pub(super) fn with_settings(seed: u64, mut settings: Settings) -> Self {
        let (inbox, unobserved) = (Arc::<Inbox>::default(), Arc::<Mutex<Vec<_>>>::default());
        let lost = Arc::clone(&unobserved);
        settings.on_unobserved = Arc::new(move |failure| lost.lock().push(failure));
        let roots = Roots::new(Host::Inbox(Arc::clone(&inbox)), Clock::stopped(), settings, 1);
        Self {
            seed,
            chance: Mutex::new(seed),
            handle: Handle::new(roots, None),
            inbox,
            unobserved,
            job_patience: JOB_PATIENCE,
            site: Location::caller(),
        }
    }

    /// Runs `effect` until it and its children have ended.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let next_day = Effect::<_>::succeed("no real wait").delay(Duration::from_secs(86_400));
    /// assert_eq!(TestRuntime::new(0).block_on(next_day), Ok("no real wait"));
    /// ```
    ///
    /// # Panics
    /// With the dump, on a deadlock.
    #[track_caller]
    pub fn block_on<A, E>(&self, effect: impl IntoEffect<A, E>) -> Exit<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        match self.try_block_on(effect) {
            Ok(exit) => exit,
            Err(dump) => panic!("deadlock with seed {}: nothing can wake the {dump}", self.seed),
        }
    }

    /// Runs `effect` until it and its children have ended.
    ///
    /// ```
    /// use fibrant::sync::Mutex;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::Effect;
    ///
    /// let locks_twice = Effect::infallible(async {
    ///     let mutex = Mutex::new(());
    ///     let _guards = (mutex.lock().await, mutex.lock().await);
    /// });
    /// let dump = TestRuntime::new(0).try_block_on(locks_twice).unwrap_err();
    /// assert!(dump.to_string().contains("a lock"));
    /// ```
    ///
    /// # Errors
    /// The dump, on a deadlock.
    #[track_caller]
    pub fn try_block_on<A, E>(&self, effect: impl IntoEffect<A, E>) -> Result<Exit<A, E>, Dump>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.finish(self.spawn(effect))
    }

    /// Starts `effect` as a root fiber. It runs only while another method is running fibers.
    #[track_caller]
    pub fn spawn<A, E>(&self, effect: impl IntoEffect<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.handle.spawn(effect)
    }

    /// Runs until `fiber`, which must be this runtime's, has ended.
    ///
    /// # Errors
    /// The dump, on a deadlock.
    ///
    /// # Panics
    /// If `fiber` belongs to another runtime.
    #[track_caller]
    pub fn finish<A, E>(&self, mut fiber: Fiber<A, E>) -> Result<Exit<A, E>, Dump>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        assert!(
            Arc::ptr_eq(fiber.record.shared(), self.handle.shared()),
            "`finish` was given a fiber of another runtime"
        );
        self.run(Limits::NONE, || fiber.is_done());
        fiber.try_take().ok_or_else(|| self.dump())
    }

    /// Runs until every fiber waits and every blocking job has ended, and leaves the time as it is.
    ///
    /// ```
    /// use fibrant::{Effect, channel, testing::TestRuntime};
    ///
    /// let (tx, rx) = channel::bounded(2);
    /// let runtime = TestRuntime::new(0);
    /// runtime.spawn(Effect::for_each(0..10, move |n| tx.send_effect(n)));
    /// runtime.run_until_idle();
    /// assert_eq!(rx.len(), 2); // the sender waits for room
    /// ```
    #[track_caller]
    pub fn run_until_idle(&self) {
        self.advance(Duration::ZERO);
    }

    /// Moves the time on by `duration`, running each timer on the way at its exact moment.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let alarm = runtime.spawn(Effect::<_>::succeed("ring").delay(Duration::from_secs(60)));
    /// runtime.advance(Duration::from_secs(59));
    /// assert!(!alarm.is_done());
    /// runtime.advance(Duration::from_secs(1));
    /// assert!(alarm.is_done());
    /// ```
    #[doc(alias = "adjust")]
    #[track_caller]
    pub fn advance(&self, duration: Duration) {
        let end = ticks_after(self.shared().clock.now(), duration);
        self.run(Limits { horizon: end, ..Limits::NONE }, || false);
        self.shared().clock.advance_to(end);
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        Instant::from_ticks(self.shared().clock.now())
    }

    /// Takes one turn of the runnable fiber that the seed picks, and says whether there was one.
    #[track_caller]
    pub fn step(&self) -> bool {
        self.enter(|| self.take_turn())
    }

    /// Lists the fibers and what each is doing.
    pub fn dump(&self) -> Dump {
        self.handle.dump()
    }

    /// Reads the counters.
    pub fn metrics(&self) -> Metrics {
        self.handle.metrics()
    }

    /// Takes the failures that have reached nobody. Any that are not taken are logged on drop.
    ///
    /// ```
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// drop(runtime.spawn(Effect::<(), _>::fail("nobody joins this")));
    /// runtime.run_until_idle();
    /// assert_eq!(runtime.take_unobserved().len(), 1);
    /// ```
    pub fn take_unobserved(&self) -> Vec<UnobservedFailure> {
        std::mem::take(&mut self.unobserved.lock())
    }

    /// Checks that no fiber is left, then cleans up as dropping does.
    ///
    /// ```
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// runtime.block_on(Effect::<()>::never().fork_daemon()).unwrap();
    /// assert_eq!(runtime.check_for_leaks().unwrap_err().len(), 1);
    /// ```
    ///
    /// # Errors
    /// The fibers that were still alive, such as daemons.
    #[track_caller]
    pub fn check_for_leaks(self) -> Result<(), Dump> {
        let alive = self.dump();
        self.shut_down(Location::caller());
        if alive.is_empty() { Ok(()) } else { Err(alive) }
    }

    fn shared(&self) -> &RuntimeShared {
        self.handle.shared()
    }

    /// Runs until `is_done` for at most `turns`, and gives up on a job that seems stuck.
    #[track_caller]
    pub(super) fn run_bounded(&self, turns: u64, is_done: impl FnMut() -> bool) -> Stop {
        self.run(Limits { horizon: NEVER, turns, waits_for_stuck_jobs: false }, is_done)
    }

    /// [`run_until_idle`](Self::run_until_idle) with the bounds of [`run_bounded`](Self::run_bounded).
    #[track_caller]
    pub(super) fn settle(&self, turns: u64) {
        let horizon = self.shared().clock.now();
        self.run(Limits { horizon, turns, waits_for_stuck_jobs: false }, || false);
    }

    #[track_caller]
    fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
        assert!(
            !self.handle.needs_current_thread(),
            "a `TestRuntime` cannot be run from one of its own fibers"
        );
        let chance = Cell::new(*self.chance.lock());
        let result = random::seeded(&chance, || self.handle.roots().local().runtime().enter(f));
        *self.chance.lock() = chance.get();
        result
    }

    /// Takes turns until `is_done`, or until nothing can happen within `limits`.
    #[track_caller]
    fn run(&self, limits: Limits, mut is_done: impl FnMut() -> bool) -> Stop {
        let (mut turns, mut idle_since, mut has_warned) = (0, None, false);
        self.enter(|| {
            while !is_done() {
                if turns == limits.turns {
                    return Stop::OutOfTurns;
                }
                match self.make_progress(limits.horizon) {
                    None => break,
                    Some(Step::MovedTime) => {}
                    Some(Step::TookTurn) => (turns, idle_since) = (turns + 1, None),
                    Some(Step::WaitedForJob) => {
                        let since = idle_since.get_or_insert_with(std::time::Instant::now);
                        if since.elapsed() < STUCK_JOB || has_warned {
                            continue;
                        } else if !limits.waits_for_stuck_jobs {
                            return Stop::StuckJob;
                        }
                        has_warned = true;
                        span::log_error(&format_args!(
                            "virtual time has stood still for {STUCK_JOB:?}, as a blocking job has not \
                             ended, among {}",
                            self.dump()
                        ));
                    }
                }
            }
            Stop::Settled
        })
    }

    fn make_progress(&self, horizon: Ticks) -> Option<Step> {
        let RuntimeShared { blocking, clock, .. } = self.shared();
        // Read first: a job wakes its fiber before it counts as finished.
        let jobs = blocking.stats().unfinished;
        if self.take_turn() {
            Some(Step::TookTurn)
        } else if jobs > 0 {
            // In short waits, since a job may wake a fiber long before it ends.
            blocking.wait_until_unfinished(jobs - 1, Duration::from_millis(1));
            Some(Step::WaitedForJob)
        } else {
            clock.advance_to(clock.next_deadline().filter(|deadline| *deadline <= horizon)?);
            Some(Step::MovedTime)
        }
    }

    fn take_turn(&self) -> bool {
        let blocking = &self.shared().blocking;
        let Some(runnable) = self.inbox.pop_chosen(random::below) else { return false };
        let before = blocking.stats();
        runnable.run();
        if blocking.stats().submitted > before.submitted {
            blocking.wait_until_unfinished(before.unfinished, self.job_patience);
        }
        true
    }

    /// Interrupts the roots and then any fiber that is left. Gives those that still did not end.
    pub(super) fn shut_down(&self, site: Site) -> Dump {
        let (shared, why) = (self.shared(), Interruption::new(Origin::Shutdown, site));
        self.handle.roots().close(why);
        if self.handle.needs_current_thread() {
            return self.dump();
        }
        for turns in SHUTDOWN_TURNS {
            let limits = Limits {
                horizon: ticks_after(shared.clock.now(), SHUTDOWN_TIME),
                turns: turns + 100 * self.metrics().alive,
                waits_for_stuck_jobs: false,
            };
            let cx = &mut Context::from_waker(Waker::noop());
            self.run(limits, || self.handle.roots().poll_close(why, cx).is_ready());
            shared.interrupt_fibers(why);
        }
        let stuck = self.dump();
        shared.drop_tasks();
        self.inbox.close();
        shared.blocking.close(std::time::Instant::now() + JOB_PATIENCE);
        shared.clock.close();
        stuck
    }
}

/// Whether there is a daemon in `dump`. One that was interrupted is only cleaning up, as after `disconnect`.
pub(super) fn has_live_daemon(dump: &Dump) -> bool {
    dump.fibers().iter().any(|fiber| fiber.is_daemon && !fiber.is_interrupted)
}

impl Drop for TestRuntime {
    fn drop(&mut self) {
        let alive = self.dump();
        if has_live_daemon(&alive) {
            span::log_error(&format_args!(
                "a test runtime was dropped with daemons among its {alive}"
            ));
        }
        self.shut_down(self.site);
        self.take_unobserved().iter().for_each(|failure| span::log_error(failure));
    }
}

impl Debug for TestRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestRuntime").field("seed", &self.seed).finish_non_exhaustive()
    }
}
