//! Why a command failed, and the exit code for that.

use std::fmt::Display;

use fibrant_durable::{Error, ErrorKind};

#[derive(Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    pub message: String,
}

impl Failure {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub fn unknown_run(id: &str) -> Self {
        Self::new(ErrorKind::UnknownRun, format_args!("there is no run `{id}`"))
    }

    /// Scripts depend on these, and the help lists them. clap gives 2 as well.
    pub fn exit_code(&self) -> u8 {
        use ErrorKind::*;
        match self.kind {
            Payload => 2,
            UnknownRun => 3,
            Finished | Unfinished | IdReused | UnknownWorkflow | TooLarge | InvalidArgument => 4,
            NotFound | Foreign | Damaged | NewerFormat => 5,
            Locked | Closed => 6,
            _ => 1,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}
