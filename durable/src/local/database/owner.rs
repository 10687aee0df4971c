//! The lock that makes one engine the owner of a file.
//!
//! It is on a file of its own, as clients need SQLite's locks on the database. The system releases it
//! when its process dies.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use super::beside;
use super::error::explain_io;
use crate::error::{Error, ErrorKind};

const SUFFIX: &str = "-lock";

pub(super) struct OwnerLock(File);

impl OwnerLock {
    pub(super) fn take(database: &Path) -> Result<Self, Error> {
        let file =
            File::options().append(true).read(true).create(true).open(beside(database, SUFFIX));
        let file = file.map_err(explain_io)?;
        while !is_taken(file.try_lock())? {
            if Self::is_held(database)? {
                let message = "another engine or program has the file open";
                return Err(Error::new(ErrorKind::Locked, message));
            }
            // It was only a client, looking.
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(Self(file))
    }

    /// Looks with a shared lock, so that those who look do not take each other for an owner.
    pub(super) fn is_held(database: &Path) -> Result<bool, Error> {
        let look = match File::open(beside(database, SUFFIX)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            file => Self(file.map_err(explain_io)?),
        };
        is_taken(look.0.try_lock_shared()).map(|is_taken| !is_taken)
    }
}

impl Drop for OwnerLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is being started shares the descriptor.
        _ = self.0.unlock();
    }
}

fn is_taken(result: Result<(), TryLockError>) -> Result<bool, Error> {
    match result {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(explain_io(error)),
    }
}
