//! Opening the file, and naming what SQLite says is wrong with it.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::error::{Error, ErrorKind};
use crate::journal::FORMAT;

/// "FibD", in the file's header.
const APPLICATION_ID: u32 = 0x4669_6244;

/// Keys are never used twice, so a handle to a deleted run cannot reach another.
const SCHEMA: &str = "
    CREATE TABLE runs (
        key INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        workflow TEXT NOT NULL,
        version INTEGER NOT NULL,
        caller INTEGER,
        caller_op INTEGER,
        state TEXT NOT NULL,
        started_at INTEGER NOT NULL,
        finished_at INTEGER
    ) STRICT;
    CREATE INDEX unfinished ON runs (key) WHERE finished_at IS NULL;
    CREATE INDEX callees ON runs (caller, caller_op) WHERE caller IS NOT NULL;
    CREATE TABLE entries (
        run INTEGER NOT NULL,
        position INTEGER NOT NULL,
        kind TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (run, position)
    ) STRICT, WITHOUT ROWID;";

/// Takes the file for this engine alone. It writes nothing until the file is known to be sound and ours.
pub(super) fn open(path: &Path) -> Result<Connection, Error> {
    // SQLite takes some relative names for databases that are not files.
    let path = std::path::absolute(path).map_err(|error| Error::new(ErrorKind::Io, error))?;
    // SQLite would take it for an empty file, and overwrite it.
    if path.metadata().is_ok_and(|file| file.len() == 1) {
        return Err(Error::new(ErrorKind::Foreign, "the file is not a SQLite database"));
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let database = Connection::open_with_flags(path, flags).map_err(explain)?;
    let keep_log = |keep| database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keep);
    // Or closing a file that is refused would move its log into it.
    keep_log(true).map_err(explain)?;
    database.busy_timeout(Duration::ZERO).map_err(explain)?;
    // In this mode the first lock is held until the connection closes or its process dies.
    let lock = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
        BEGIN EXCLUSIVE";
    database.execute_batch(lock).map_err(explain)?;
    if is_blank(&database)? {
        create(&database)?;
    } else {
        check(&database)?;
    }
    database.execute_batch("COMMIT; PRAGMA journal_mode = WAL").map_err(explain)?;
    keep_log(false).map_err(explain)?;
    compile_statements_once(&database)?;
    Ok(database)
}

pub(super) fn in_memory() -> Result<Connection, Error> {
    let database = Connection::open_in_memory().map_err(explain)?;
    create(&database)?;
    compile_statements_once(&database)?;
    Ok(database)
}

fn compile_statements_once(database: &Connection) -> Result<(), Error> {
    database.set_prepared_statement_cache_capacity(32);
    // Or SQLite plans a query for the values that are bound to it, and so compiles it at every use.
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true).map(drop).map_err(explain)
}

fn create(database: &Connection) -> Result<(), Error> {
    let header =
        format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}");
    database.execute_batch(&format!("{SCHEMA} {header}")).map_err(explain)
}

fn number(database: &Connection, query: &str) -> Result<i64, Error> {
    database.query_row(query, [], |row| row.get(0)).map_err(explain)
}

fn is_blank(database: &Connection) -> Result<bool, Error> {
    Ok(number(database, "PRAGMA application_id")? == 0
        && number(database, "PRAGMA user_version")? == 0
        && number(database, "SELECT count(*) FROM sqlite_schema")? == 0)
}

fn check(database: &Connection) -> Result<(), Error> {
    if number(database, "PRAGMA application_id")? != i64::from(APPLICATION_ID) {
        return Err(Error::new(ErrorKind::Foreign, "the database belongs to another program"));
    }
    let format = number(database, "PRAGMA user_version")?;
    if format > i64::from(FORMAT) {
        let message =
            format!("the file has format {format}, and this release reads up to {FORMAT}");
        return Err(Error::new(ErrorKind::NewerFormat, message));
    }
    let verdict: String =
        database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(explain)?;
    let tables = "SELECT count(*) FROM sqlite_schema WHERE name IN ('runs', 'entries')";
    if verdict != "ok" {
        Err(damaged(verdict))
    } else if format < 1 || number(database, tables)? != 2 {
        Err(damaged("its format number or one of its tables is missing"))
    } else {
        Ok(())
    }
}

pub(super) fn damaged(how: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Damaged, format_args!("the database is damaged: {how}"))
}

/// Not a `From`, which would put rusqlite in the public interface.
pub(super) fn explain(error: rusqlite::Error) -> Error {
    let (kind, cause) = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
            (ErrorKind::Locked, "another engine or program has the file open")
        }
        Some(ErrorCode::NotADatabase) => (ErrorKind::Foreign, "the file is not a SQLite database"),
        Some(ErrorCode::DiskFull) => (ErrorKind::DiskFull, "the disk is full"),
        // What has no code is a row that is missing, or has a value of the wrong type.
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::ConstraintViolation) | None => {
            return damaged(error);
        }
        Some(_) => (ErrorKind::Io, "the database cannot be read or written"),
    };
    Error::new(kind, format_args!("{cause} ({error})"))
}
