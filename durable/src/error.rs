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
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another engine or program has the file open.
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
}

impl Error {
    /// The cause, for a program to act on.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    /// Says what the error is about.
    pub(crate) fn within(self, subject: impl fmt::Display) -> Self {
        Self::new(self.kind, format_args!("{subject}: {}", self.message))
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
