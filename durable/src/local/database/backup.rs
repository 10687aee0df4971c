//! Copying a database while it is in use.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::error::{explain, explain_io};
use super::{Database, beside, open};
use crate::error::{Error, ErrorKind};

impl Database {
    /// Copies the file `from` through a connection of its own, which holds up no writer.
    pub(in crate::local) fn back_up_file(from: &Path, to: &Path) -> Result<(), Error> {
        copy(&open::connect(from, OpenFlags::empty())?, to)
    }

    /// Copies through this connection, which must have no transaction open.
    pub(in crate::local) fn back_up(&self, to: &Path) -> Result<(), Error> {
        copy(&self.connection, to)
    }
}

/// The copy gets its name only once it is on disk, so a file of that name is always whole.
fn copy(connection: &Connection, to: &Path) -> Result<(), Error> {
    let to = std::path::absolute(to).map_err(explain_io)?;
    // SQLite would apply a log that was left there to the copy.
    for taken in [to.clone(), beside(&to, "-wal")] {
        if taken.symlink_metadata().is_ok() {
            let message = format!("`{}` exists, and a backup replaces nothing", taken.display());
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
    }
    let partial = beside(&to, &format!("-partial-{:x}", RandomState::new().hash_one(()) as u32));
    let name = partial.as_os_str().as_encoded_bytes();
    let copied = connection.execute("VACUUM INTO CAST(?1 AS TEXT)", [name]).map_err(explain);
    let result = copied.and_then(|_| publish(&partial, &to).map_err(explain_io));
    if result.is_err() {
        _ = std::fs::remove_file(&partial);
    }
    result
}

fn publish(partial: &Path, to: &Path) -> io::Result<()> {
    File::options().write(true).open(partial)?.sync_all()?;
    std::fs::rename(partial, to)?;
    match to.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}
