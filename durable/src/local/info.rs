//! What an engine tells of its runs.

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
}

impl RunState {
    /// Whether the run has its result.
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Running | Self::Cancelling | Self::Stopped)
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

pub(super) fn time_of(stamp: Stamp) -> SystemTime {
    let epoch = SystemTime::UNIX_EPOCH;
    epoch.checked_add(Duration::from_millis(stamp)).unwrap_or(epoch)
}
