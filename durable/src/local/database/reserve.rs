//! Disk space that is set aside, so that a full disk can be mended by deleting runs.
//!
//! Deleting needs room in the log. The log can be used again only once its pages are in the database,
//! which must grow for that. So no ordinary commit is made until a file of zeros holds that growth, and
//! a little more for the deletion itself.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::beside;
use super::error::explain_io;
use crate::error::{Error, ErrorKind};

/// What only a deletion may use. The reserve also grows by this much at a time.
const FOR_DELETING: u64 = 512 << 10;

pub(super) struct Reserve {
    path: PathBuf,
    /// The size to which the database is known to be able to grow.
    covered: u64,
}

impl Reserve {
    pub(super) fn of(database: &Path) -> Self {
        Self { path: beside(database, "-reserve"), covered: 0 }
    }

    /// Makes sure that the file `database` can grow to `size`.
    pub(super) fn cover(&mut self, database: &Path, size: u64) -> Result<(), Error> {
        if size <= self.covered {
            return Ok(());
        }
        let present = database.metadata().map_err(explain_io)?.len();
        let needed = size.saturating_sub(present) + FOR_DELETING;
        let failure = self.grow_to(needed.next_multiple_of(FOR_DELETING)).err().map(explain_io);
        let held = self.path.metadata().map_or(0, |file| file.len());
        match failure {
            Some(error) if held < needed && error.kind() == ErrorKind::DiskFull => {
                return Err(error);
            }
            // Any other failure of this file is no reason to stop the engine.
            _ => self.covered = size + held.saturating_sub(needed),
        }
        Ok(())
    }

    /// Another process may have made the database or this file shorter.
    pub(super) fn forget(&mut self) {
        self.covered = 0;
    }

    /// Gives up what was held for the database, which is about to grow.
    pub(super) fn release_growth(&mut self) {
        self.shrink_to(FOR_DELETING);
    }

    pub(super) fn release_all(&mut self) {
        self.shrink_to(0);
    }

    /// It writes, since a file that is only made longer takes no space.
    fn grow_to(&self, size: u64) -> io::Result<()> {
        let file = File::options().append(true).create(true).open(&self.path)?;
        let missing = size.saturating_sub(file.metadata()?.len());
        let mut file = io::BufWriter::with_capacity(64 << 10, file);
        io::copy(&mut io::repeat(0).take(missing), &mut file)?;
        io::Write::flush(&mut file)
    }

    fn shrink_to(&mut self, size: u64) {
        self.forget();
        if self.path.metadata().is_ok_and(|file| file.len() > size) {
            // If it fails, the write that needed the room reports that.
            _ = File::options().write(true).open(&self.path).and_then(|file| file.set_len(size));
        }
    }
}
