//! The limits of every back end. Past one, the error is [`ErrorKind::TooLarge`].
//!
//! A later release may raise them, and will not lower them.

use crate::error::{Error, ErrorKind};

/// The bytes of JSON in one input, output, error, step result or signal.
pub const MAX_PAYLOAD_BYTES: usize = 8 << 20;

/// The entries in one run's journal. A step, a call and a timer take two each, and a signal one.
pub const MAX_JOURNAL_ENTRIES: u64 = 1_000_000;

/// The bytes in the id of a run, or in the name of a workflow, a step or a signal.
pub const MAX_NAME_BYTES: usize = 1024;

pub(crate) fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if name.len() <= MAX_NAME_BYTES {
        return Ok(());
    }
    let start: String = name.chars().take(32).collect();
    let message =
        format!("{what} `{start}...` has {} bytes, and the limit is {MAX_NAME_BYTES}", name.len());
    Err(Error::new(ErrorKind::TooLarge, message))
}

pub(crate) fn journal_is_full(limit: u64) -> Error {
    let message = format!(
        "the journal has reached its limit of {limit} entries. Split long work among called \
         workflows, which have journals of their own"
    );
    Error::new(ErrorKind::TooLarge, message)
}
