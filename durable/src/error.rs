//! What can go wrong with an engine or a run, as opposed to a workflow's own errors.

use std::fmt;
use std::sync::Arc;

/// Why a request was refused or a run has stopped. Its text names the cause.
///
/// ```
/// use fibrant_durable::{ErrorKind, Workflows};
///
/// let runtime = fibrant::Runtime::new()?;
/// let error = Workflows::new().open("Cargo.toml", runtime.handle()).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Foreign);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    /// The signal that does not decode, if skipping it would mend the run.
    pub(crate) signal: Option<i64>,
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another engine owns the file, or another program keeps it from being written.
    Locked,
    /// The file or a journal in it is damaged.
    Damaged,
    /// The file is not a database of workflows.
    Foreign,
    /// A later release wrote the file or the journal.
    NewerFormat,
    /// The disk is full.
    DiskFull,
    /// Another failure of the disk or the network.
    Io,
    /// A value cannot be written as JSON, or cannot be read back as its type.
    Payload,
    /// A payload, a name or a journal is past its [limit](crate::limits).
    TooLarge,
    /// The id belongs to a run of another workflow, or with other input.
    IdReused,
    /// The code does not do what its journal says it did.
    Mismatch,
    /// Workflow code or a step panicked, or did what replay cannot repeat.
    Defect,
    /// No workflow of that name and version has been added.
    UnknownWorkflow,
    /// There is no run with that id.
    UnknownRun,
    /// The run has finished, and takes no more signals.
    Finished,
    /// The run has not finished, and cannot be deleted.
    Unfinished,
    /// The engine has been closed, or its runtime has shut down.
    Closed,
    /// An id, a key or a setting cannot be used.
    InvalidArgument,
    /// The file that a [`Client`](crate::Client) was to open does not exist.
    NotFound,
    /// A step has killed the process again and again, and is no longer run.
    Crashed,
}

impl ErrorKind {
    /// The kinds, under the names that they have in a file.
    const NAMES: [(Self, &str); 19] = [
        (Self::Locked, "locked"),
        (Self::Damaged, "damaged"),
        (Self::Foreign, "foreign"),
        (Self::NewerFormat, "newer_format"),
        (Self::DiskFull, "disk_full"),
        (Self::Io, "io"),
        (Self::Payload, "payload"),
        (Self::TooLarge, "too_large"),
        (Self::IdReused, "id_reused"),
        (Self::Mismatch, "mismatch"),
        (Self::Defect, "defect"),
        (Self::UnknownWorkflow, "unknown_workflow"),
        (Self::UnknownRun, "unknown_run"),
        (Self::Finished, "finished"),
        (Self::Unfinished, "unfinished"),
        (Self::Closed, "closed"),
        (Self::InvalidArgument, "invalid_argument"),
        (Self::NotFound, "not_found"),
        (Self::Crashed, "crashed"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(kind, _)| *kind == self).expect("every kind has a name").1
    }

    pub(crate) fn named(name: &str) -> Self {
        Self::NAMES.iter().find(|(_, it)| *it == name).map_or(Self::NewerFormat, |(kind, _)| *kind)
    }
}

impl Error {
    /// The cause, for a program to act on.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string().into(), signal: None }
    }

    /// Says what the error is about.
    pub(crate) fn within(self, subject: impl fmt::Display) -> Self {
        Self { message: format!("{subject}: {}", self.message).into(), ..self }
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the engine has been closed, or its runtime has shut down")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
