//! Checking that a workflow keeps its promises through a crash or a cancel at any point.
//!
//! For ordinary tests on virtual time, see [`Workflows::in_memory`].

use std::fmt::{self, Debug, Display};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Exit, fork, sleep};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind};
use crate::local::{Writer, memory_parts};
use crate::payload::{self, Json};
use crate::{StepInfo, Workflow, Workflows};

const ID: &str = "checked";

/// Runs a workflow in memory on virtual time: once undisturbed, then with a crash at each entry of the
/// journal in turn, and then with a cancel at each.
///
/// A crash loses what was about to be written, so a step whose result that was runs again. Unlike a real
/// crash it interrupts the steps in flight, whose own finalizers therefore run.
///
/// ```
/// use std::collections::HashSet;
/// use std::sync::{Arc, Mutex};
///
/// use fibrant_durable::testing::Checker;
/// use fibrant_durable::{Workflow, Workflows, idempotency_key};
///
/// const PAY: Workflow<u32, (), String> = Workflow::new("pay", 1);
///
/// let report = Checker::new(PAY, 100).check(|| {
///     let charges = Arc::new(Mutex::new(HashSet::new()));
///     let bank = Arc::clone(&charges);
///     let workflows = Workflows::new().add(PAY, move |durable, _cents| {
///         let bank = Arc::clone(&bank);
///         durable.step("charge", async move {
///             bank.lock().unwrap().insert(idempotency_key());
///             Ok(())
///         })
///     });
///     (workflows, move |exit: fibrant::Exit<(), String>| {
///         assert_eq!(charges.lock().unwrap().len(), usize::from(exit.is_ok()));
///     })
/// })?;
/// assert_eq!(report.crashes, 3);
/// # Ok::<(), fibrant_durable::testing::Counterexample>(())
/// ```
pub struct Checker<I, O, E> {
    workflow: Workflow<I, O, E>,
    input: I,
    signals: Vec<(Duration, String, Json)>,
    seed: u64,
    crashes_after_cancel: bool,
}

/// What a [`Checker`] tried, and found nothing wrong with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The entries of the undisturbed run, with those of the runs that it called.
    pub entries: u64,
    /// The trials with a crash.
    pub crashes: u64,
    /// The trials with a cancel and no crash.
    pub cancels: u64,
}

/// The first trial of a [`Checker`] that went wrong.
#[derive(Clone)]
#[non_exhaustive]
pub struct Counterexample {
    /// How many entries had been written when the run was cancelled, if it was.
    pub cancelled_at: Option<u64>,
    /// How many had been written at the crash, if there was one.
    pub crashed_at: Option<u64>,
    /// The invariant's panic, the error that stopped the run, or a dump if it could not finish.
    pub fault: String,
    /// The run's steps, if it got as far as a result or an error.
    pub steps: Vec<StepInfo>,
}

#[derive(Clone, Copy, Default)]
struct Plan {
    cancel_at: Option<u64>,
    crash_at: Option<u64>,
}

impl<I, O, E> Checker<I, O, E>
where
    I: Serialize + DeserializeOwned + Clone + Send + 'static,
    O: DeserializeOwned + Send + 'static,
    E: DeserializeOwned + Send + 'static,
{
    /// A checker of `workflow` with this input.
    pub fn new(workflow: Workflow<I, O, E>, input: I) -> Self {
        Self { workflow, input, signals: Vec::new(), seed: 0, crashes_after_cancel: false }
    }

    /// Sends a signal in each trial, `after` that much virtual time, unless the run has finished.
    ///
    /// # Panics
    /// If `value` cannot be written as JSON.
    #[must_use]
    #[track_caller]
    pub fn signal(mut self, after: Duration, name: &str, value: impl Serialize) -> Self {
        match payload::encode(&value, format_args!("signal `{name}`")) {
            Ok(value) => self.signals.push((after, name.to_owned(), value)),
            Err(error) => panic!("{error}"),
        }
        self
    }

    /// Sets the seed that decides jitter, and the order of steps that end at one time. The default is 0.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Also crashes each cancelled run at every entry after its cancel, which tries the compensation.
    /// The number of trials is then quadratic.
    #[must_use]
    pub fn crash_after_cancel(self) -> Self {
        Self { crashes_after_cancel: true, ..self }
    }

    /// Makes the trials. For each, `set_up` makes a fresh world, and gives the workflows that act on it
    /// and the invariant. That is called with the run's exit, and should panic if something is wrong.
    ///
    /// # Errors
    /// The first trial in which the invariant panicked, or the run stopped or could not finish.
    pub fn check<F: FnOnce(Exit<O, E>)>(
        &self,
        mut set_up: impl FnMut() -> (Workflows, F),
    ) -> Result<Report, Counterexample> {
        let mut trial = |cancel_at, crash_at| self.trial(Plan { cancel_at, crash_at }, set_up());
        let mut report = Report { entries: trial(None, None)?, crashes: 0, cancels: 0 };
        for at in 1..report.entries {
            trial(None, Some(at))?;
            report.crashes += 1;
        }
        for at in 1..report.entries {
            let entries = trial(Some(at), None)?;
            report.cancels += 1;
            for later in (at + 1..entries).filter(|_| self.crashes_after_cancel) {
                trial(Some(at), Some(later))?;
                report.crashes += 1;
            }
        }
        Ok(report)
    }

    /// Gives the number of entries that were written.
    fn trial(
        &self,
        plan: Plan,
        (workflows, invariant): (Workflows, impl FnOnce(Exit<O, E>)),
    ) -> Result<u64, Counterexample> {
        let Plan { cancel_at: cancelled_at, crash_at: crashed_at } = plan;
        let found = |fault, steps| Counterexample { cancelled_at, crashed_at, fault, steps };
        let (workflow, input, seed) = (self.workflow, self.input.clone(), self.seed);
        let signals = self.signals.clone();
        let ended = TestRuntime::new(seed).try_block_on(async move {
            let (engine, writer) = memory_parts(workflows, seed);
            let _writer = fork(write_by_plan(writer, plan));
            let run = engine.start(workflow, ID, input).await?;
            let send = |(after, name, value): (Duration, String, Json)| {
                let run = run.clone();
                fork(async move {
                    sleep(after).await;
                    match run.signal(&name, value).await {
                        Err(error) if error.kind() != ErrorKind::Finished => Err(error),
                        _ => Ok(()),
                    }
                })
            };
            let senders: Vec<_> = signals.into_iter().map(send).collect();
            let exit = run.result().await;
            for sender in senders {
                if let Err(Ok(error)) =
                    sender.interrupt().await.map_err(|cause| cause.into_failure())
                {
                    return Err(error);
                }
            }
            let entries = engine.count_entries().await?;
            let steps = engine.steps(ID).await?;
            engine.close().await;
            Ok::<_, Error>((exit, steps, entries))
        });
        let ended =
            ended.map_err(|dump| found(format!("the run cannot finish: {dump}"), Vec::new()))?;
        let (exit, steps, entries) = ended.map_err(|cause| found(cause.to_string(), Vec::new()))?;
        let exit = exit.map_err(|error| found(error.to_string(), steps.clone()))?;
        catch_unwind(AssertUnwindSafe(|| invariant(exit))).map(|()| entries).map_err(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
            found(text.unwrap_or("the invariant panicked").to_owned(), steps)
        })
    }
}

/// Commits one job at a time, so that something can happen between any two.
async fn write_by_plan(mut writer: Writer, mut plan: Plan) -> Result<(), Error> {
    let mut entries = 0;
    while let Some(jobs) = writer.next_jobs().await {
        for job in jobs {
            if job.is_write() && plan.crash_at.take_if(|at| *at <= entries).is_some() {
                for attempt in writer.end_attempts() {
                    attempt.ended().await;
                }
                writer.resume_all()?;
                continue;
            }
            writer.commit(vec![job]);
            entries = writer.commit_now(|database| {
                let entries = database.count_entries()?;
                if plan.cancel_at.take_if(|at| *at <= entries).is_some() {
                    database.cancel_id(ID)?;
                }
                database.count_entries()
            })?;
        }
    }
    Ok(())
}

impl<I, O, E> Debug for Checker<I, O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Checker");
        fields.field("workflow", &self.workflow).field("seed", &self.seed).finish_non_exhaustive()
    }
}

impl Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.cancelled_at, self.crashed_at) {
            (None, None) => write!(f, "with no crash and no cancel"),
            (None, Some(crash)) => write!(f, "with a crash after {crash} entries"),
            (Some(cancel), None) => write!(f, "with a cancel after {cancel} entries"),
            (Some(cancel), Some(crash)) => {
                write!(f, "with a cancel after {cancel} entries and a crash after {crash}")
            }
        }?;
        write!(f, ": {}", self.fault)?;
        self.steps.iter().try_for_each(|step| write!(f, "\n  {}: {:?}", step.name, step.state))
    }
}

/// The same as `Display`, so that `unwrap` and `?` in a test print it readably.
impl Debug for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl std::error::Error for Counterexample {}
