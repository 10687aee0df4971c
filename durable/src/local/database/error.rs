//! Naming what SQLite or the system says is wrong.

use std::fmt::Display;
use std::io;

use rusqlite::{ErrorCode, ffi};

use crate::error::{Error, ErrorKind};

const FULL: (ErrorKind, &str) = (ErrorKind::DiskFull, "the disk is full");

pub(in crate::local) fn damaged(how: impl Display) -> Error {
    Error::new(ErrorKind::Damaged, format_args!("the database is damaged: {how}"))
}

/// Not a `From`, which would put rusqlite in the public interface.
pub(in crate::local) fn explain(error: rusqlite::Error) -> Error {
    let (kind, cause) = match error.sqlite_error_code().zip(error.sqlite_extended_error_code()) {
        Some((ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked, _)) => {
            (ErrorKind::Locked, "another engine or program has locked the file")
        }
        Some((ErrorCode::NotADatabase, _)) => {
            (ErrorKind::Foreign, "the file is not a SQLite database")
        }
        Some((ErrorCode::DiskFull, _) | (_, ffi::SQLITE_IOERR_SHMSIZE)) => FULL,
        // What has no code is a row that is missing, or has a value of the wrong type.
        Some((ErrorCode::DatabaseCorrupt | ErrorCode::ConstraintViolation, _)) | None => {
            return damaged(error);
        }
        Some(_) => (ErrorKind::Io, "the database cannot be read or written"),
    };
    Error::new(kind, format_args!("{cause} ({error})"))
}

pub(super) fn explain_io(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            Error::new(FULL.0, format_args!("{} ({error})", FULL.1))
        }
        _ => Error::new(ErrorKind::Io, error),
    }
}

pub(super) fn in_doubt(error: &Error) -> Error {
    let message = format!(
        "{error}. It is unknown whether the change was written: it may or may not be there after a \
         restart. It is safe to repeat the call until then"
    );
    Error::new(error.kind(), message)
}

/// Whether the transaction must be rolled back. Any other error refuses one request, and has written
/// nothing.
pub(in crate::local) fn is_failure(error: &Error) -> bool {
    use ErrorKind::{Damaged, DiskFull, Foreign, Io, Locked};
    matches!(error.kind(), Damaged | DiskFull | Foreign | Io | Locked)
}
