use std::cell::Cell;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::cause::{Exit, Interruption, Origin, UnobservedFailure};
use crate::diagnostics::{Dump, Metrics};
use crate::executor::Inbox;
use crate::fiber::life::Fiber;
use crate::fiber::place::{Env, Host, Roots, Settings};
use crate::fiber::run::IntoEffect;
use crate::runtime::Handle;
use crate::support::shim::Mutex;
use crate::support::{random, span};
use crate::time::{Clock, Instant, NEVER, Ticks, ticks_after};

/// How long a turn that starts a blocking job waits for it, so that short jobs replay exactly.
const SHORT_JOB: Duration = Duration::from_millis(20);
/// The limits of a shutdown, in virtual time and in turns, for fibers that never stop.
const SHUTDOWN_TIME: Duration = Duration::from_secs(24 * 60 * 60);
const SHUTDOWN_TURNS: u64 = 1_000_000;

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
pub struct TestRuntime {
    seed: u64,
    chance: Mutex<u64>,
    handle: Handle,
    inbox: Arc<Inbox>,
    unobserved: Arc<Mutex<Vec<UnobservedFailure>>>,
}

impl TestRuntime {
    /// A runtime whose every choice follows from `seed`.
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

    pub(super) fn with_settings(seed: u64, mut settings: Settings) -> Self {
        let (inbox, unobserved) = (Arc::<Inbox>::default(), Arc::<Mutex<Vec<_>>>::default());
        let lost = Arc::clone(&unobserved);
        settings.on_unobserved = Arc::new(move |failure| lost.lock().push(failure));
        let roots = Roots::new(Host::Inbox(Arc::clone(&inbox)), Clock::stopped(), settings, 1);
        Self { seed, chance: Mutex::new(seed), handle: Handle::new(roots, None), inbox, unobserved }
    }

    /// Runs `effect` until it and its children have ended.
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
    #[track_caller]
    pub fn finish<A, E>(&self, mut fiber: Fiber<A, E>) -> Result<Exit<A, E>, Dump>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.run(NEVER, || fiber.is_done());
        fiber.try_take().ok_or_else(|| self.dump())
    }

    /// Runs until every fiber waits, and leaves the time as it is.
    #[track_caller]
    pub fn run_until_idle(&self) {
        self.advance(Duration::ZERO);
    }

    /// Moves the time on by `duration`, running each timer on the way at its exact moment.
    #[track_caller]
    pub fn advance(&self, duration: Duration) {
        let end = ticks_after(self.env().clock.now(), duration);
        self.run(end, || false);
        self.env().clock.advance_to(end);
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        Instant::from_ticks(self.env().clock.now())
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
    pub fn take_unobserved(&self) -> Vec<UnobservedFailure> {
        std::mem::take(&mut self.unobserved.lock())
    }

    /// Checks that no fiber is left, then cleans up as dropping does.
    ///
    /// # Errors
    /// The fibers that were still alive, such as daemons.
    #[track_caller]
    pub fn check_for_leaks(self) -> Result<(), Dump> {
        let alive = self.dump();
        self.shut_down();
        if alive.is_empty() { Ok(()) } else { Err(alive) }
    }

    fn env(&self) -> &Env {
        self.handle.env()
    }

    /// Takes turns until `is_done`, or until nothing can happen before `horizon`.
    #[track_caller]
    fn run(&self, horizon: Ticks, mut is_done: impl FnMut() -> bool) {
        assert!(
            !self.handle.needs_current_thread(),
            "a `TestRuntime` cannot be run from one of its own fibers"
        );
        let chance = Cell::new(*self.chance.lock());
        let home = self.handle.roots().local().home();
        random::seeded(&chance, || home.enter(|| while !is_done() && self.step(horizon) {}));
        *self.chance.lock() = chance.get();
    }

    fn step(&self, horizon: Ticks) -> bool {
        let Env { blocking, clock, .. } = self.env();
        // Read first: a job wakes its fiber before it counts as finished.
        let before = blocking.stats();
        if let Some(runnable) = self.inbox.pop_chosen(random::below) {
            runnable.run();
            if blocking.stats().submitted > before.submitted {
                blocking.wait_until_unfinished(before.unfinished, SHORT_JOB);
            }
        } else if before.unfinished > 0 {
            // In short waits, since a job may wake a fiber long before it ends.
            blocking.wait_until_unfinished(before.unfinished - 1, Duration::from_millis(1));
        } else if let Some(deadline) = clock.next_deadline().filter(|deadline| *deadline <= horizon)
        {
            clock.advance_to(deadline);
        } else {
            return false;
        }
        true
    }

    #[track_caller]
    pub(super) fn shut_down(&self) {
        let (env, why) = (self.env(), Interruption::new(Origin::Shutdown, Location::caller()));
        self.handle.roots().close(why);
        if self.handle.needs_current_thread() {
            return;
        }
        let mut turns = 0..SHUTDOWN_TURNS + 100 * self.metrics().alive;
        for _ in 0..2 {
            self.run(ticks_after(env.clock.now(), SHUTDOWN_TIME), || turns.next().is_none());
            env.fibers().iter().for_each(|fiber| fiber.interrupt(why));
        }
        self.inbox.close();
        env.fibers().iter().rev().for_each(|fiber| fiber.abandon());
        env.blocking.close(std::time::Instant::now() + SHORT_JOB);
        env.clock.close();
    }
}

impl Drop for TestRuntime {
    fn drop(&mut self) {
        let alive = self.dump();
        if alive.fibers().iter().any(|fiber| fiber.is_daemon) {
            span::log_error(&format_args!(
                "a test runtime was dropped with daemons among its {alive}"
            ));
        }
        self.shut_down();
        self.take_unobserved().iter().for_each(|failure| span::log_error(failure));
    }
}

impl Debug for TestRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestRuntime").field("seed", &self.seed).finish_non_exhaustive()
    }
}
