//! Running a task many ways, to find the one that breaks it.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::TestRuntime;
use super::interrupt_point::InterruptPoint;
use super::runtime::{JOB_PATIENCE, Stop, has_live_daemon};
use crate::cause::{Defect, Exit};
use crate::fiber::Settings;
use crate::schedule::Task;
use crate::support::unwind;

const MAX_TURNS: u64 = 1_000_000;
/// The turns in which what a task left behind may come to rest. A daemon may never do so.
const SETTLING_TURNS: u64 = 1_000;

/// Runs a [`Task`] again and again on a [`TestRuntime`], under different schedules and interruptions.
///
/// Any run is at fault if it deadlocks, dies, does not end, loses a failure or leaves a daemon alive.
///
/// All seeds are tried with the default yield budget, and then with a budget of one step. That makes a
/// fiber yield even at an operation that need not wait, as it may in production when its budget runs out.
///
/// ```
/// use fibrant::sync::Semaphore;
/// use fibrant::testing::Checker;
/// use fibrant::{Effect, Task, yield_now};
///
/// let pool = Semaphore::new(1);
/// let shared = pool.clone();
/// let query = Task::new(move || {
///     let pool = shared.clone();
///     Effect::<_>::from_future(async move {
///         let _connection = pool.acquire(1).await;
///         yield_now().await;
///     })
/// });
/// Checker::new().schedules(&query)?;
/// Checker::new().interruptions(&query, |_exit| pool.available() == 1)?;
/// # Ok::<(), fibrant::testing::Counterexample>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a checker does nothing until it is given a task"]
pub struct Checker {
    seeds: Option<Range<u64>>,
    yield_after: Option<u32>,
    max_turns: Option<u64>,
    max_points: Option<usize>,
    job_patience: Option<Duration>,
    allows_daemons: bool,
    allows_failures: bool,
}

/// The first run that a [`Checker`] found at fault. It is also printed to stderr.
#[derive(Clone)]
#[non_exhaustive]
pub struct Counterexample {
    /// The seed of the run.
    pub seed: u64,
    /// Its yield budget. Given this and the seed, [`TestRuntime::with_yield_after`] replays the schedule.
    pub yield_after: u32,
    /// Where the interruption took effect, if there was one. A fiber that only passed it on to its
    /// children does not count.
    pub interrupted_at: Option<&'static Location<'static>>,
    /// The other such places, if it stopped several fibers.
    pub also_interrupted_at: Vec<&'static Location<'static>>,
    /// What went wrong.
    pub fault: String,
}

impl Checker {
    /// A checker with the default seeds, that allows no daemon to be left.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the seeds to try. The default is `0..100` for schedules and `0..4` for interruptions.
    ///
    /// # Panics
    /// If there are none.
    #[track_caller]
    pub fn seeds(self, seeds: Range<u64>) -> Self {
        assert!(!seeds.is_empty(), "`seeds` is empty, so nothing would be checked");
        Self { seeds: Some(seeds), ..self }
    }

    /// Tries only the budget of `steps` steps, as [`TestRuntime::with_yield_after`] sets it.
    ///
    /// # Panics
    /// If `steps` is zero.
    #[track_caller]
    pub fn yield_after(self, steps: u32) -> Self {
        assert!(steps > 0, "`steps` must be at least 1");
        Self { yield_after: Some(steps), ..self }
    }

    /// Sets how many polls of fibers a run may take before it counts as endless. The default is a million.
    ///
    /// The same number limits the points that a run may pass after it has been told to stop. That finds a
    /// loop which swallows the interruption and never waits.
    ///
    /// # Panics
    /// If `turns` is zero.
    #[track_caller]
    pub fn max_turns(self, turns: u64) -> Self {
        assert!(turns > 0, "`turns` must be at least 1");
        Self { max_turns: Some(turns), ..self }
    }

    /// Has [`interruptions`](Self::interruptions) try only the first `points` points, so that it can check
    /// a task that never ends by itself, such as a worker's loop.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::testing::Checker;
    /// use fibrant::{Schedule, Task};
    ///
    /// let worker = Task::<()>::new(|| async {
    ///     let backoff = Schedule::spaced(Duration::from_secs(1)).max_attempts(3);
    ///     loop {
    ///         let _ = backoff.retry(|| async { Err::<(), _>("locked") }).await;
    ///     }
    /// });
    /// Checker::new().max_points(20).interruptions(&worker, |exit| exit.is_err())?;
    /// # Ok::<(), fibrant::testing::Counterexample>(())
    /// ```
    ///
    /// # Panics
    /// If `points` is zero.
    #[track_caller]
    pub fn max_points(self, points: usize) -> Self {
        assert!(points > 0, "`points` must be at least 1");
        Self { max_points: Some(points), ..self }
    }

    /// Sets the [`job_patience`](TestRuntime::job_patience) of each run.
    pub fn job_patience(self, limit: Duration) -> Self {
        Self { job_patience: Some(limit), ..self }
    }

    /// Lets runs leave daemons alive. They are interrupted, and cleaned up, after each.
    pub fn allow_daemons(self) -> Self {
        Self { allows_daemons: true, ..self }
    }

    /// Lets runs fail, die or lose a failure, for a task that does so on purpose. An invariant still gets
    /// the exit.
    pub fn allow_failures(self) -> Self {
        Self { allows_failures: true, ..self }
    }

    /// Runs `task` under each seed and budget. Every run must succeed, unless failures are allowed.
    ///
    /// ```
    /// use fibrant::sync::Ref;
    /// use fibrant::testing::Checker;
    /// use fibrant::{Effect, Task, yield_now};
    ///
    /// let lost_update = Task::new(|| async {
    ///     let total = Ref::new(0);
    ///     let add_one = |total: Ref<u32>| {
    ///         Effect::from_future(async move {
    ///             let seen = total.get();
    ///             yield_now().await;
    ///             total.set(seen + 1);
    ///         })
    ///     };
    ///     add_one(total.clone()).zip_par(add_one(total.clone())).await?;
    ///     if total.get() == 2 { Ok(()) } else { Err("an update was lost") }
    /// });
    /// let found = Checker::new().schedules(&lost_update).unwrap_err();
    /// assert!(found.fault.contains("an update was lost"));
    /// ```
    ///
    /// # Errors
    /// The first run at fault.
    #[track_caller]
    pub fn schedules<A, E>(&self, task: &Task<A, E>) -> Result<(), Counterexample>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        for schedule in self.to_try(0..100) {
            self.run(task, schedule, None, |exit| {
                exit.as_ref()
                    .err()
                    .filter(|_| !self.allows_failures)
                    .map(|cause| format!("{cause:?}"))
            })?;
        }
        Ok(())
    }

    /// For each seed and budget, runs `task` interrupted at its first possible point, then at its second, and so on
    /// until a run ends undisturbed. After each run, `invariant` must hold. Gives the number of runs.
    ///
    /// The points are the waits and the starts of steps in all of the task's fibers, masked or not. The
    /// task must end by itself, unless [`max_points`](Self::max_points) is set.
    ///
    /// ```
    /// use fibrant::sync::Ref;
    /// use fibrant::testing::Checker;
    /// use fibrant::{Task, yield_now};
    ///
    /// let busy = Ref::new(false);
    /// let flag = busy.clone();
    /// let careless = Task::<()>::new(move || {
    ///     let flag = flag.clone();
    ///     async move {
    ///         flag.set(true);
    ///         yield_now().await;
    ///         flag.set(false); // belongs in a finalizer
    ///         Ok(())
    ///     }
    /// });
    /// let found = Checker::new().interruptions(&careless, |_exit| !busy.get()).unwrap_err();
    /// assert!(found.interrupted_at.is_some());
    /// ```
    ///
    /// # Errors
    /// The first run at fault, or after which `invariant` was false or panicked.
    #[track_caller]
    pub fn interruptions<A, E>(
        &self,
        task: &Task<A, E>,
        mut invariant: impl FnMut(&Exit<A, E>) -> bool,
    ) -> Result<usize, Counterexample>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let site = Location::caller();
        let mut judge = |exit: &Exit<A, E>| match unwind::catch(|| invariant(exit)) {
            Ok(holds) => (!holds).then(|| "the invariant does not hold".to_owned()),
            Err(payload) => Some(format!(
                "the invariant panicked: {}",
                Defect::from_panic(payload, site).message()
            )),
        };
        let mut runs = 0;
        for schedule in self.to_try(0..4) {
            for point in 0..self.max_points.unwrap_or(usize::MAX) {
                runs += 1;
                if !self.run(task, schedule, Some(point), &mut judge)? {
                    break;
                }
            }
        }
        Ok(runs)
    }

    /// Each seed with each yield budget.
    fn to_try(&self, default_seeds: Range<u64>) -> impl Iterator<Item = (u64, u32)> {
        let seeds = self.seeds.clone().unwrap_or(default_seeds);
        let budgets =
            self.yield_after.map_or(vec![Settings::default().yield_after, 1], |steps| vec![steps]);
        budgets.into_iter().flat_map(move |steps| seeds.clone().map(move |seed| (seed, steps)))
    }

    /// One run. It says whether the task got as far as `point`, and was interrupted there.
    #[track_caller]
    fn run<A, E>(
        &self,
        task: &Task<A, E>,
        (seed, yield_after): (u64, u32),
        point: Option<usize>,
        judge: impl FnOnce(&Exit<A, E>) -> Option<String>,
    ) -> Result<bool, Counterexample>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let turns = self.max_turns.unwrap_or(MAX_TURNS);
        let wire = Arc::new(InterruptPoint::new(point, turns, Location::caller()));
        let mut settings = Settings { yield_after, ..Settings::default() };
        // Weak, as the wire holds a fiber, and every fiber holds its runtime's settings.
        let weak = Arc::downgrade(&wire);
        settings.probe =
            Some(Arc::new(move |site| weak.upgrade().into_iter().for_each(|wire| wire.pass(site))));

        let runtime = TestRuntime::with_settings(seed, settings)
            .job_patience(self.job_patience.unwrap_or(JOB_PATIENCE));
        let mut fiber = runtime.spawn(task.clone());
        wire.attach(fiber.handle());
        let stop = runtime.run_bounded(turns, || fiber.is_done());
        let fault = match (fiber.try_take(), stop) {
            _ if wire.was_ignored() => Some(format!(
                "the interruption was swallowed: the task passed {turns} more points and did not stop"
            )),
            (Some(Err(cause)), _) if cause.has_defect() && !self.allows_failures => {
                Some(format!("{cause:?}"))
            }
            (Some(exit), _) => self.wind_down(&runtime).or_else(|| judge(&exit)),
            (None, Stop::Settled) => {
                Some(format!("deadlock: nothing can wake the {}", runtime.dump()))
            }
            (None, Stop::OutOfTurns) => {
                Some(format!("no end after {turns} turns of {}", runtime.dump()))
            }
            (None, Stop::StuckJob) => {
                Some(format!("a blocking job does not end, among {}", runtime.dump()))
            }
        };
        let mut places = wire.places().into_iter();
        let (interrupted_at, also_interrupted_at) = (places.next(), places.collect());
        runtime.shut_down(Location::caller());
        let Some(fault) = fault else { return Ok(interrupted_at.is_some()) };
        let counterexample =
            Counterexample { seed, yield_after, interrupted_at, also_interrupted_at, fault };
        eprintln!("{counterexample}");
        Err(counterexample)
    }

    /// Lets what the task left behind clean up, and says what was wrong with that.
    #[track_caller]
    fn wind_down(&self, runtime: &TestRuntime) -> Option<String> {
        runtime.settle(SETTLING_TURNS + 100 * runtime.metrics().alive);
        let alive = runtime.dump();
        let stuck = runtime.shut_down(Location::caller());
        if !self.allows_daemons && has_live_daemon(&alive) {
            Some(format!("daemons were left alive among {alive}"))
        } else if !stuck.is_empty() {
            Some(format!("cleanup did not end in {stuck}"))
        } else {
            runtime
                .take_unobserved()
                .first()
                .filter(|_| !self.allows_failures)
                .map(ToString::to_string)
        }
    }
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "with seed {}", self.seed)?;
        if self.yield_after != Settings::default().yield_after {
            write!(f, " and `yield_after({})`", self.yield_after)?;
        }
        if let Some(site) = self.interrupted_at {
            write!(f, ", interrupted at {site}")?;
        }
        self.also_interrupted_at.iter().try_for_each(|site| write!(f, " and {site}"))?;
        write!(f, ": {}", self.fault)
    }
}

/// The same as `Display`, since this is what `unwrap` prints.
impl Debug for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Counterexample {}
