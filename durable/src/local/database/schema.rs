//! The tables, which docs/durable-format.md describes.

use rusqlite::Connection;

use super::error::{damaged, explain};
use crate::error::{Error, ErrorKind};
use crate::journal::FORMAT;

/// "FibD", in the file's header.
const APPLICATION_ID: i64 = 0x4669_6244;

/// Writes the first page as it is.
pub(super) const EMPTY_COMMIT: &str = "PRAGMA application_id = 0x46696244";

pub(super) const PAGE_BYTES: u64 = 4096;

/// Keys are never used twice, so a handle to a deleted run cannot reach another.
const RUNS: &str = "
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
    CREATE INDEX callees ON runs (caller, caller_op) WHERE caller IS NOT NULL;";

/// With an index apart from the rows, so that a search never reads another run's large body.
const ENTRIES: &str = "
    CREATE TABLE entries (
        run INTEGER NOT NULL,
        position INTEGER NOT NULL,
        kind TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        body TEXT NOT NULL
    ) STRICT;
    CREATE UNIQUE INDEX journals ON entries (run, position);";

/// The tables that mean the same when they are empty as when they are missing. So one can be added here
/// without a new format, and its rows go with their run even under a release that does not know it.
const SIDE_TABLES: [&str; 6] = [
    "stops (run INTEGER PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
        kind TEXT NOT NULL, message TEXT NOT NULL, signal INTEGER)",
    "backlogs (run INTEGER PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
        position INTEGER NOT NULL)",
    "crashes (run INTEGER PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
        tries INTEGER NOT NULL, turn INTEGER NOT NULL, alone INTEGER NOT NULL,
        is_alone INTEGER NOT NULL)",
    "deleted (run INTEGER PRIMARY KEY)",
    "workflows (name TEXT PRIMARY KEY, version INTEGER NOT NULL)",
    "requests (number INTEGER PRIMARY KEY AUTOINCREMENT, at INTEGER NOT NULL,
        request TEXT NOT NULL, answer TEXT, is_final INTEGER NOT NULL)",
];

fn number(connection: &Connection, query: &str) -> Result<i64, Error> {
    connection.query_row(query, [], |row| row.get(0)).map_err(explain)
}

/// The format of the file, or `None` if it is a database with nothing in it.
pub(super) fn format(connection: &Connection) -> Result<Option<i64>, Error> {
    let header = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema),
            (SELECT count(*) FROM sqlite_schema WHERE name IN ('runs', 'entries'))
        FROM pragma_application_id, pragma_user_version";
    let header = connection.query_row(header, [], |row| <(i64, i64, i64, i64)>::try_from(row));
    match header.map_err(explain)? {
        (0, 0, 0, _) => Ok(None),
        (APPLICATION_ID, format, ..) if format > i64::from(FORMAT) => {
            let message =
                format!("the file has format {format}, and this release reads up to {FORMAT}");
            Err(Error::new(ErrorKind::NewerFormat, message))
        }
        (APPLICATION_ID, format @ 1.., _, 2) => Ok(Some(format)),
        (APPLICATION_ID, ..) => Err(damaged("its format number or one of its tables is missing")),
        _ => Err(Error::new(ErrorKind::Foreign, "the database belongs to another program")),
    }
}

fn side_tables(create: &str) -> String {
    SIDE_TABLES.map(|table| format!("{create} {table} STRICT;")).concat()
}

/// Brings a blank file or an older one to the present format, in one transaction.
pub(super) fn migrate(connection: &Connection) -> Result<(), Error> {
    let run = |sql: &str| connection.execute_batch(sql).map_err(explain);
    let header = format!("{EMPTY_COMMIT}; PRAGMA user_version = {FORMAT};");
    let changes = match format(connection)? {
        // Free pages can be given back only if this is set before the first table is made.
        None => {
            run("PRAGMA auto_vacuum = INCREMENTAL").map(|()| [RUNS, ENTRIES, &header].concat())?
        }
        Some(1) => format!(
            "ALTER TABLE entries RENAME TO old_entries; {ENTRIES}
            INSERT INTO entries SELECT * FROM old_entries; DROP TABLE old_entries; {header}"
        ),
        Some(_) => String::new(),
    };
    let side_tables = side_tables("CREATE TABLE IF NOT EXISTS");
    run(&format!("BEGIN IMMEDIATE; {changes} {side_tables} COMMIT"))?;
    if number(connection, "PRAGMA auto_vacuum")? == 0 {
        // The file is whole without it, so if the disk has no room for it, the next open tries again.
        _ = run("PRAGMA auto_vacuum = INCREMENTAL; VACUUM");
    }
    Ok(())
}

/// Lets a file of format 1 be read as one of format 2, until the open transaction is rolled back.
pub(super) fn fill_in(connection: &Connection) -> Result<(), Error> {
    match number(connection, "PRAGMA user_version")? {
        1 => connection.execute_batch(&side_tables("CREATE TEMP TABLE")).map_err(explain),
        _ => Ok(()),
    }
}

/// Refuses a client's write to a file that only the release of its owner may know how to use.
pub(super) fn check_is_present(connection: &Connection) -> Result<(), Error> {
    if format(connection)? == Some(FORMAT.into()) {
        return Ok(());
    }
    let message = "the file has format 1, which a client only reads. `Workflows::open` migrates it";
    Err(Error::new(ErrorKind::InvalidArgument, message))
}
