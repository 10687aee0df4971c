//! Opening a file. Nothing is written until it is known to be sound and ours.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::error::{damaged, explain, explain_io};
use super::owner::OwnerLock;
use super::reserve::Reserve;
use super::{Database, File, MAX_LOG_BYTES, beside, schema, wait_for_lock};
use crate::error::{Error, ErrorKind};

impl Database {
    /// Opens or creates the file as its one owner, and migrates it.
    pub(in crate::local) fn own(path: &Path) -> Result<Self, Error> {
        let (connection, path, _) = connect_checked(path, OpenFlags::SQLITE_OPEN_CREATE)?;
        let lock = OwnerLock::take(&path)?;
        schema::migrate(&connection)?;
        connection.execute_batch("PRAGMA journal_mode = WAL").map_err(explain)?;
        let database = Self::new(connection, Some(path), Some(lock))?;
        database.tidy();
        Ok(database)
    }

    /// Opens a file that another process may own.
    pub(in crate::local) fn visit(path: &Path) -> Result<Self, Error> {
        if !path.try_exists().map_err(explain_io)? {
            return Err(Error::new(ErrorKind::NotFound, "there is no such file"));
        }
        match connect_checked(path, OpenFlags::empty())? {
            (connection, path, Some(_)) => Self::new(connection, Some(path), None),
            _ => Err(Error::new(ErrorKind::Foreign, "the file is empty, and holds no workflows")),
        }
    }

    pub(in crate::local) fn in_memory() -> Result<Self, Error> {
        let connection = Connection::open_in_memory().map_err(explain)?;
        schema::migrate(&connection)?;
        Self::new(connection, None, None)
    }

    /// Fails unless a client may write to the file.
    pub(in crate::local) fn check_format(&self) -> Result<(), Error> {
        schema::check_is_present(&self.connection)
    }

    fn new(
        connection: Connection,
        path: Option<PathBuf>,
        lock: Option<OwnerLock>,
    ) -> Result<Self, Error> {
        connection.set_prepared_statement_cache_capacity(64);
        // Or SQLite plans a query for the values that are bound to it, and so compiles it at every use.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true).map_err(explain)?;
        let settings =
            format!("PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = {MAX_LOG_BYTES}");
        connection.execute_batch(&settings).map_err(explain)?;
        let file = path.map(|path| File { reserve: RefCell::new(Reserve::of(&path)), path, lock });
        Ok(Self {
            connection,
            file,
            is_in_doubt: Cell::new(false),
            #[cfg(test)]
            fault: RefCell::new(None),
        })
    }
}

/// `path` must be absolute, as SQLite takes some relative names for databases that are not files.
pub(super) fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, Error> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags).map_err(explain)?;
    connection.busy_handler(Some(wait_for_lock)).map_err(explain)?;
    Ok(connection)
}

/// Also gives the real path of the file, and its format unless it is blank.
fn connect_checked(
    path: &Path,
    flags: OpenFlags,
) -> Result<(Connection, PathBuf, Option<i64>), Error> {
    let path = std::path::absolute(path).map_err(explain_io)?;
    // SQLite would take it for an empty file, and overwrite it.
    if path.metadata().is_ok_and(|file| file.len() == 1) {
        return Err(Error::new(ErrorKind::Foreign, "the file is not a SQLite database"));
    }
    let connection = connect(&path, flags)?;
    let path = path.canonicalize().map_err(explain_io)?;
    let keep_log =
        |keep| connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keep);
    // Or closing a file that is refused would move its log into it.
    keep_log(beside(&path, "-wal").exists()).map_err(explain)?;
    let format = schema::format(&connection).or_else(|error| match error.kind() {
        // Even a reader needs room, for the index of the log.
        ErrorKind::DiskFull => {
            Reserve::of(&path).release_all();
            schema::format(&connection)
        }
        _ => Err(error),
    })?;
    let verdict = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0));
    match verdict.map_err(explain)? {
        verdict if verdict == "ok" => keep_log(false).map_err(explain)?,
        verdict => return Err(damaged(verdict)),
    };
    connection
        .execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
        .map_err(explain)?;
    Ok((connection, path, format))
}
