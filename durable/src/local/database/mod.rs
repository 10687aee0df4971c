//! One connection to a database of workflows, whose writes are whole or absent.
//!
//! 1. [`error`]: what SQLite says is wrong, in our terms.
//! 2. [`schema`]: the tables, and the migration from format 1.
//! 3. [`owner`], [`reserve`]: the two files that are kept beside SQLite's own.
//! 4. [`open`], [`backup`]: checking a file, and copying it.

mod backup;
mod error;
mod open;
mod owner;
mod reserve;
mod schema;

use std::cell::{Cell, RefCell};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, Params, Row, ffi};

pub(super) use self::error::{damaged, explain, is_failure};
use self::owner::OwnerLock;
use self::reserve::Reserve;
use crate::error::{Error, ErrorKind};

/// SQLite moves its log into the file at about half this size, and then uses the log again.
const MAX_LOG_BYTES: u64 = 8 << 20;

thread_local! {
    static WAITS_FOR_LOCKS: Cell<bool> = const { Cell::new(true) };
}

#[cfg(test)]
type Fault = Box<dyn FnMut(&Connection, &str) -> rusqlite::Result<()> + Send>;

pub(crate) struct Database {
    connection: Connection,
    /// `None` in memory.
    file: Option<File>,
    /// Whether the log may hold a commit that failed.
    is_in_doubt: Cell<bool>,
    /// Called before each statement, and may fail in its place.
    #[cfg(test)]
    pub(super) fault: RefCell<Option<Fault>>,
}

struct File {
    /// With no links in it, so that all processes agree on the names of the files beside it.
    path: PathBuf,
    reserve: RefCell<Reserve>,
    /// Released after the connection has closed. A client has none.
    lock: Option<OwnerLock>,
}

/// What a write may use of a disk that is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    /// Only what is free.
    Free,
    /// The reserve too, as the write leads to more room.
    Reserved,
}

impl Database {
    /// Runs a statement of the open transaction.
    pub(super) fn execute(&self, sql: &str, params: impl Params) -> Result<usize, Error> {
        self.check_transaction()?;
        self.run(sql, params).map_err(explain)
    }

    /// Runs a query of the open transaction.
    pub(super) fn query<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        self.check_transaction()?;
        let mut sql = self.prepare(sql).map_err(explain)?;
        sql.query_map(params, read).and_then(Iterator::collect).map_err(explain)
    }

    /// The first column of the first row, if there is one.
    pub(super) fn number(&self, sql: &str, params: impl Params) -> Result<Option<i64>, Error> {
        Ok(self.query(sql, params, |row| row.get(0))?.into_iter().next().flatten())
    }

    #[cfg(test)]
    pub(super) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(super) fn last_key(&self) -> i64 {
        self.connection.last_insert_rowid()
    }

    pub(super) fn path(&self) -> Option<&Path> {
        self.file.as_ref().map(|file| &*file.path)
    }

    /// Whether an engine owns the file. Within a write, "no" holds until the commit, since an engine
    /// begins with a write of its own.
    pub(super) fn has_owner(&self) -> Result<bool, Error> {
        self.path().map_or(Ok(true), OwnerLock::is_held)
    }

    /// Does `work` on one snapshot of the file, which may be of format 1.
    pub(super) fn read<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let begun = self.run("BEGIN", []).map_err(explain);
        let result = begun.and_then(|_| schema::fill_in(&self.connection)).and_then(|()| work());
        self.roll_back();
        result
    }

    /// Does `work` in a transaction, and commits it. If the disk fails, it makes what room it can and
    /// does `work` once more.
    pub(super) fn write<T>(
        &self,
        room: Room,
        mut work: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut result = self.try_write(room, &mut work);
        if result.as_ref().is_err_and(|it| matches!(it.kind(), ErrorKind::DiskFull | ErrorKind::Io))
        {
            self.make_room(room);
            result = self.try_write(room, &mut work);
        }
        result.map_err(|error| match is_failure(&error) && !self.void_failed_commit() {
            true => error::in_doubt(&error),
            false => error,
        })
    }

    fn try_write<T>(
        &self,
        room: Room,
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let changes = self.connection.total_changes();
        let result = self.run("BEGIN IMMEDIATE", []).map_err(explain).and_then(|_| {
            let value = work()?;
            if room == Room::Free && self.connection.total_changes() != changes {
                self.cover_growth()?;
            }
            self.commit().map(|()| value)
        });
        self.roll_back();
        result
    }

    fn commit(&self) -> Result<(), Error> {
        self.run("COMMIT", []).map(drop).map_err(|error| {
            // Only after a failed write is it certain that the log lacks the commit's last page.
            let code = error.sqlite_extended_error_code();
            if !matches!(code, Some(ffi::SQLITE_FULL | ffi::SQLITE_IOERR_WRITE | ffi::SQLITE_BUSY))
            {
                self.is_in_doubt.set(true);
            }
            explain(error)
        })
    }

    fn roll_back(&self) {
        if !self.connection.is_autocommit() {
            // If this fails too, the next `BEGIN` does, and it is tried again.
            _ = self.run("ROLLBACK", []);
        }
    }

    /// A commit whose sync failed stays in the log, unseen, and a restart would bring it to life. The
    /// next commit overwrites it, so this makes one. Says whether the failed one is gone for certain.
    fn void_failed_commit(&self) -> bool {
        if !self.is_in_doubt.get() {
            return true;
        }
        let is_void = self.connection.execute_batch(schema::EMPTY_COMMIT).is_ok();
        self.is_in_doubt.set(!is_void);
        if !is_void {
            // In a log that is otherwise empty, nothing is overwritten until a sync has worked.
            self.empty_log();
        }
        is_void
    }

    /// SQLite may roll a whole transaction back at any error. A statement after that would be committed
    /// by itself, and again when the transaction is repeated.
    fn check_transaction(&self) -> Result<(), Error> {
        match self.connection.is_autocommit() {
            true => Err(Error::new(ErrorKind::Io, "SQLite has rolled the transaction back")),
            false => Ok(()),
        }
    }

    fn prepare(&self, sql: &str) -> rusqlite::Result<rusqlite::CachedStatement<'_>> {
        #[cfg(test)]
        self.fault.borrow_mut().iter_mut().try_for_each(|fault| fault(&self.connection, sql))?;
        self.connection.prepare_cached(sql)
    }

    fn run(&self, sql: &str, params: impl Params) -> rusqlite::Result<usize> {
        self.prepare(sql)?.execute(params)
    }

    fn cover_growth(&self) -> Result<(), Error> {
        let Some(File { path, reserve, .. }) = &self.file else { return Ok(()) };
        let pages = self.number("PRAGMA page_count", [])?.unwrap_or(0).unsigned_abs();
        reserve.borrow_mut().cover(path, pages * schema::PAGE_BYTES)
    }

    fn make_room(&self, room: Room) {
        self.empty_log();
        if let Some(file) = self.file.as_ref().filter(|_| room == Room::Reserved) {
            file.reserve.borrow_mut().release_all();
        }
    }

    /// Moves the log into the file, and gives its space back. If a reader or the disk prevents that, the
    /// log stays whole.
    pub(super) fn empty_log(&self) {
        let Some(file) = &self.file else { return };
        file.reserve.borrow_mut().release_growth();
        // Or it would wait for a backup to end.
        WAITS_FOR_LOCKS.set(false);
        _ = self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
        WAITS_FOR_LOCKS.set(true);
    }

    /// Empties a log that a large commit or a long reader has made large, and has the next commit look at
    /// the reserve again. The owner calls it now and then.
    pub(super) fn tidy(&self) {
        self.file.iter().for_each(|file| file.reserve.borrow_mut().forget());
        let log = self.path().and_then(|path| beside(path, "-wal").metadata().ok());
        if log.is_some_and(|log| log.len() >= MAX_LOG_BYTES) {
            self.empty_log();
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.void_failed_commit();
        if self.file.as_ref().is_some_and(|file| file.lock.is_some()) {
            self.empty_log();
        }
    }
}

/// Waits up to five seconds for another process's write. It looks often, as a busy owner leaves only
/// short gaps between its commits.
fn wait_for_lock(tries: i32) -> bool {
    let waits = WAITS_FOR_LOCKS.get() && tries < 18_000;
    if waits {
        std::thread::sleep(Duration::from_micros(200));
    }
    waits
}

/// The path of the file whose name is that of `path` and then `suffix`.
fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(suffix);
    name.into()
}
