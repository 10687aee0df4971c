//! What an engine or a client tells of its runs.

use std::time::{Duration, SystemTime};

use crate::error::Error;
use crate::journal::Stamp;

/// One run, as [`Engine::runs`](crate::Engine::runs) lists it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RunInfo {
    /// The id that it was started with. A called run has one that the engine made.
    pub id: String,
    /// The name of its workflow.
    pub workflow: String,
    /// The version that it began under.
    pub version: u32,
    /// The id of the run that called it.
    pub caller: Option<String>,
    /// How far it has got.
    pub state: RunState,
    /// Why it is [stopped](RunState::Stopped), if it is.
    pub error: Option<Error>,
    /// Whether a signal has stopped it, which [`skip_signal`](crate::Engine::skip_signal) would set aside.
    pub can_skip_signal: bool,
    /// When it was started.
    pub started_at: SystemTime,
    /// When it finished.
    pub finished_at: Option<SystemTime>,
}

/// How far a run has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RunState {
    /// It is working or waiting.
    Running,
    /// It has been cancelled, and has not finished yet.
    Cancelling,
    /// An [`Error`] keeps it from going on. Its journal is whole, and nothing has been compensated.
    /// It is tried again by [`Engine::resume`](crate::Engine::resume), and when the file is next opened.
    /// After a failure of the disk it goes on by itself.
    Stopped,
    /// It finished with a value.
    Succeeded,
    /// It finished with an error of its own type.
    Failed,
    /// It finished with an interruption.
    Cancelled,
    /// It finished with a defect that was no panic, such as [`die`](fibrant::Effect::die), or it was
    /// [killed](crate::Engine::kill).
    Died,
    /// It has been started and has not begun. It waits for its turn under
    /// [`max_runs`](crate::Workflows::max_runs), or for an engine to open the file.
    Queued,
}

impl RunState {
    /// Whether the run has its result.
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Queued | Self::Running | Self::Cancelling | Self::Stopped)
    }
}

/// One step or call, as [`Engine::steps`](crate::Engine::steps) lists it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StepInfo {
    /// The name of the step, or of the workflow that was called.
    pub name: String,
    /// For a call, the id of the run that it started.
    pub callee: Option<String>,
    /// How far it has got.
    pub state: StepState,
    /// The JSON of its value or its error, or the message of a called run's defect.
    pub result: Option<String>,
    /// When its result was journaled.
    pub finished_at: Option<SystemTime>,
}

/// How far a step or a call has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StepState {
    /// It has no result yet.
    Started,
    /// It gave a value.
    Succeeded,
    /// It gave an error.
    Failed,
    /// It was interrupted, and gave neither.
    Interrupted,
    /// The run that was called died.
    Died,
}

/// One thing that a run did or that happened to it, as [`Client::timeline`](crate::Client::timeline)
/// lists it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Activity {
    /// What it is.
    pub kind: ActivityKind,
    /// The name of the step, the called workflow or the signal. The other kinds have an empty one.
    pub name: String,
    /// When it happened. For a step, a call or a timer, the time of the last event before it.
    pub started_at: SystemTime,
    /// When a step or a call had its result, or a timer fired. The other kinds take no time, and have
    /// `started_at` here too.
    pub finished_at: Option<SystemTime>,
    /// For a timer, its deadline. That of a timeout whose body ended in time may never fire.
    pub due_at: Option<SystemTime>,
    /// For a step, a call or the end, how far it has got.
    pub state: Option<StepState>,
    /// For a call, the id of the run that it started.
    pub callee: Option<String>,
    /// The JSON of the input, the signal, the value or the error, or the message of a defect.
    pub value: Option<String>,
}

/// What an [`Activity`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ActivityKind {
    /// The run was started.
    Start,
    /// It ran a step.
    Step,
    /// It called another workflow.
    Call,
    /// It waited for a sleep or a timeout.
    Timer,
    /// A signal was sent to it.
    Signal,
    /// A signal was sent to it, and later [skipped](crate::Engine::skip_signal).
    SkippedSignal,
    /// It was cancelled.
    Cancel,
    /// It went on with what had come while it was queued or stopped.
    Resume,
    /// It finished.
    End,
}

/// Which runs [`Client::list`](crate::Client::list) gives. A new filter lets all through, oldest first.
///
/// ```
/// use fibrant_durable::{Client, Error, RunFilter, RunState};
///
/// async fn show_stopped(client: &Client) -> Result<(), Error> {
///     let mut filter = RunFilter::new().state(RunState::Stopped).limit(100);
///     loop {
///         let page = client.list(&filter).await?;
///         page.iter().for_each(|run| println!("{}", run.id));
///         let Some(last) = page.last() else { return Ok(()) };
///         filter = filter.after(&last.id);
///     }
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RunFilter {
    pub(crate) workflow: Option<String>,
    pub(crate) states: Vec<RunState>,
    pub(crate) after: Option<String>,
    pub(crate) limit: Option<usize>,
    pub(crate) is_newest_first: bool,
}

impl RunFilter {
    /// All runs.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the runs of the workflow with this name.
    pub fn workflow(self, name: impl Into<String>) -> Self {
        Self { workflow: Some(name.into()), ..self }
    }

    /// Only the runs in this state, or in another that has been given so.
    pub fn state(mut self, state: RunState) -> Self {
        self.states.push(state);
        self
    }

    /// Only the runs that come after the one with this id, such as the last of the page before.
    pub fn after(self, id: impl Into<String>) -> Self {
        Self { after: Some(id.into()), ..self }
    }

    /// At most this many runs.
    pub fn limit(self, count: usize) -> Self {
        Self { limit: Some(count), ..self }
    }

    /// The run that was started last comes first.
    pub fn newest_first(self) -> Self {
        Self { is_newest_first: true, ..self }
    }
}

pub(crate) fn time_of(stamp: Stamp) -> SystemTime {
    let epoch = SystemTime::UNIX_EPOCH;
    epoch.checked_add(Duration::from_millis(stamp)).unwrap_or(epoch)
}
