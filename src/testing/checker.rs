//! Running a task many ways, to find the one that breaks it.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::panic::Location;
use std::sync::{Arc, OnceLock};

use super::TestRuntime;
use crate::cause::{Defect, Exit, Interruption, Origin};
use crate::fiber::life::FiberHandle;
use crate::fiber::place::Settings;
use crate::schedule::Task;
use crate::support::shim::Mutex;
use crate::support::unwind;
use crate::support::wait::Site;

/// Runs a [`Task`] again and again on a [`TestRuntime`], under different schedules and interruptions.
///
/// Any run is at fault if it deadlocks, dies, loses a failure or leaves a daemon alive.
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
    allows_daemons: bool,
}

/// The first run that a [`Checker`] found at fault. It is also printed to stderr.
#[derive(Clone)]
#[non_exhaustive]
pub struct Counterexample {
    /// The seed of the run, with which [`TestRuntime::new`] replays it.
    pub seed: u64,
    /// Where some fiber of the task was when the task was interrupted, if it was.
    pub interrupted_at: Option<&'static Location<'static>>,
    /// What went wrong.
    pub fault: String,
}

/// Interrupts the task when some fiber passes the chosen point.
struct Tripwire {
    points_left: Mutex<Option<usize>>,
    task: OnceLock<FiberHandle>,
    tripped_at: OnceLock<Site>,
}

impl Tripwire {
    fn pass(&self, site: Site) {
        let mut points_left = self.points_left.lock();
        let is_chosen = *points_left == Some(0);
        *points_left = points_left.and_then(|left| left.checked_sub(1));
        drop(points_left);
        if let Some(task) = self.task.get().filter(|task| is_chosen && !task.is_done()) {
            self.tripped_at.get_or_init(|| site);
            task.0.interrupt(Interruption::new(Origin::Request, site));
        }
    }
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

    /// Has fibers yield after `steps` steps, as [`TestRuntime::with_yield_after`] does.
    ///
    /// # Panics
    /// If `steps` is zero.
    #[track_caller]
    pub fn yield_after(self, steps: u32) -> Self {
        assert!(steps > 0, "`steps` must be at least 1");
        Self { yield_after: Some(steps), ..self }
    }

    /// Lets runs leave daemons alive. They are interrupted, and cleaned up, after each.
    pub fn allow_daemons(self) -> Self {
        Self { allows_daemons: true, ..self }
    }

    /// Runs `task` once for each seed. Every run must succeed.
    ///
    /// # Errors
    /// The first run at fault.
    #[track_caller]
    pub fn schedules<A, E>(&self, task: &Task<A, E>) -> Result<(), Counterexample>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        for seed in self.seeds.clone().unwrap_or(0..100) {
            self.run(task, seed, None, |exit| {
                exit.as_ref().err().map(|cause| format!("{cause:?}"))
            })?;
        }
        Ok(())
    }

    /// For each seed, runs `task` interrupted at its first possible point, then at its second, and so on
    /// until a run ends undisturbed. After each run, `invariant` must hold. Gives the number of runs.
    ///
    /// The points are the waits and the starts of steps in all of the task's fibers, masked or not. The
    /// task must end by itself.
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
        for seed in self.seeds.clone().unwrap_or(0..4) {
            for point in 0.. {
                runs += 1;
                if !self.run(task, seed, Some(point), &mut judge)? {
                    break;
                }
            }
        }
        Ok(runs)
    }

    /// One run. It says whether the task got as far as `point`, and was interrupted there.
    #[track_caller]
    fn run<A, E>(
        &self,
        task: &Task<A, E>,
        seed: u64,
        point: Option<usize>,
        judge: impl FnOnce(&Exit<A, E>) -> Option<String>,
    ) -> Result<bool, Counterexample>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let wire = Arc::new(Tripwire {
            points_left: Mutex::new(point),
            task: OnceLock::new(),
            tripped_at: OnceLock::new(),
        });
        let mut settings = Settings::default();
        settings.yield_after = self.yield_after.unwrap_or(settings.yield_after);
        // Weak, as the wire holds a fiber, and every fiber holds its runtime's settings.
        let weak = Arc::downgrade(&wire);
        settings.probe =
            Some(Arc::new(move |site| weak.upgrade().into_iter().for_each(|wire| wire.pass(site))));

        let runtime = TestRuntime::with_settings(seed, settings);
        let fiber = runtime.spawn(task.clone());
        wire.task.get_or_init(|| fiber.handle());
        let fault = match runtime.finish(fiber) {
            Err(dump) => Some(format!("deadlock: nothing can wake the {dump}")),
            Ok(Err(cause)) if cause.has_defect() => Some(format!("{cause:?}")),
            Ok(exit) => self.wind_down(&runtime).or_else(|| judge(&exit)),
        };
        let interrupted_at = wire.tripped_at.get().copied();
        runtime.shut_down();
        let Some(fault) = fault else { return Ok(interrupted_at.is_some()) };
        let counterexample = Counterexample { seed, interrupted_at, fault };
        eprintln!("{counterexample}");
        Err(counterexample)
    }

    /// Lets what the task left behind clean up, and says what was wrong with that.
    fn wind_down(&self, runtime: &TestRuntime) -> Option<String> {
        runtime.run_until_idle();
        let alive = runtime.dump();
        runtime.shut_down();
        // One that has been interrupted is only cleaning up, as after `disconnect`.
        if !self.allows_daemons
            && alive.fibers().iter().any(|fiber| fiber.is_daemon && !fiber.is_interrupted)
        {
            return Some(format!("daemons were left alive among {alive}"));
        }
        runtime.take_unobserved().first().map(ToString::to_string)
    }
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "with seed {}", self.seed)?;
        if let Some(site) = self.interrupted_at {
            write!(f, ", interrupted at {site}")?;
        }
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
