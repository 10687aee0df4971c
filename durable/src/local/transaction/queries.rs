//! Reading runs and journals.

use rusqlite::Params;
use rusqlite::types::FromSqlError;

use super::{Consequence, Header, Key, Transaction, Watcher};
use crate::error::{Error, ErrorKind};
use crate::info::{RunFilter, RunInfo, RunState, time_of};
use crate::journal::Outcome;
use crate::local::database::damaged;
use crate::local::entry::{Body, Position, Row};

/// The states, as the table `runs` has them. A stopped run has a row in `stops` too.
const STATES: [(RunState, &str); 7] = [
    (RunState::Queued, "queued"),
    (RunState::Running, "running"),
    (RunState::Cancelling, "cancelling"),
    (RunState::Succeeded, "succeeded"),
    (RunState::Failed, "failed"),
    (RunState::Cancelled, "cancelled"),
    (RunState::Died, "died"),
];

/// The run `?1` and all that it has called.
pub(super) const FAMILY: &str = "WITH RECURSIVE family (key) AS (
    SELECT ?1 UNION SELECT runs.key FROM runs JOIN family ON runs.caller = family.key
) SELECT key FROM family";

impl Transaction<'_> {
    pub(in crate::local) fn headers(
        &self,
        condition: &str,
        params: impl Params,
    ) -> Result<Vec<Header>, Error> {
        let sql = format!(
            "SELECT key, id, workflow, version, caller, caller_op, started_at, state = 'queued',
                state = 'cancelling', finished_at FROM runs WHERE {condition} ORDER BY key"
        );
        self.database.query(&sql, params, |row| {
            Ok(Header {
                key: row.get(0)?,
                id: row.get(1)?,
                workflow: row.get(2)?,
                version: row.get(3)?,
                caller: row.get::<_, Option<_>>(4)?.zip(row.get(5)?),
                started_at: row.get::<_, i64>(6)?.unsigned_abs(),
                is_queued: row.get(7)?,
                is_cancelling: row.get(8)?,
                finished_at: row.get::<_, Option<i64>>(9)?.map(i64::unsigned_abs),
            })
        })
    }

    pub(in crate::local) fn find(&self, id: &str) -> Result<Option<Header>, Error> {
        Ok(self.headers("id = ?1", [id])?.pop())
    }

    pub(in crate::local) fn by_id(&self, id: &str) -> Result<Header, Error> {
        self.find(id)?.ok_or_else(no_such_run)
    }

    pub(in crate::local) fn by_key(&self, key: Key) -> Result<Header, Error> {
        let header = self.headers("key = ?1", [key])?.pop();
        header.ok_or_else(|| Error::new(ErrorKind::UnknownRun, "the run has been deleted"))
    }

    /// The run and all that it has called, each after its caller.
    pub(super) fn family(&self, key: Key) -> Result<Vec<Header>, Error> {
        self.headers(&format!("key IN ({FAMILY})"), [key])
    }

    fn rows_in(&self, order: &str, key: Key) -> Result<Vec<Row>, Error> {
        let sql = format!(
            "SELECT position, kind, checksum, CAST(body AS BLOB) FROM entries WHERE run = ?1
                ORDER BY position {order}"
        );
        self.database.query(&sql, [key], |row| {
            let (position, kind) = (row.get(0)?, row.get(1)?);
            Ok(Row { position, kind, checksum: row.get(2)?, body: row.get(3)? })
        })
    }

    pub(in crate::local) fn rows(&self, key: Key) -> Result<Vec<Row>, Error> {
        self.rows_in("", key)
    }

    pub(super) fn first<T: Body>(&self, key: Key) -> Result<T, Error> {
        self.only("LIMIT 1", key)
    }

    fn only<T: Body>(&self, order: &str, key: Key) -> Result<T, Error> {
        self.rows_in(order, key)?.first().ok_or_else(|| damaged("the journal is empty"))?.read()
    }

    pub(super) fn length(&self, key: Key) -> Result<Position, Error> {
        if let Some(length) = self.lengths.get(&key) {
            return Ok(*length);
        }
        let sql = "SELECT position + 1 FROM entries WHERE run = ?1 ORDER BY position DESC LIMIT 1";
        Ok(self.database.number(sql, [key])?.unwrap_or(0))
    }

    /// The entries of all journals together.
    pub(crate) fn count_entries(&self) -> Result<u64, Error> {
        Ok(self.database.number("SELECT count(*) FROM entries", [])?.unwrap_or(0).unsigned_abs())
    }

    pub(in crate::local) fn outcome(&self, key: Key) -> Result<Option<Outcome>, Error> {
        self.by_key(key)?.is_finished().then(|| self.only("DESC LIMIT 1", key)).transpose()
    }

    /// The run's outcome. If it has none yet, `watcher` will get it.
    pub(in crate::local) fn watch(
        &mut self,
        key: Key,
        watcher: &Watcher,
    ) -> Result<Option<Outcome>, Error> {
        let outcome = self.outcome(key)?;
        if outcome.is_none() {
            self.consequences.push(Consequence::Watch(key, watcher.clone()));
        }
        Ok(outcome)
    }

    /// Why the file says that the run is stopped.
    pub(super) fn stop_of(&self, key: Key) -> Result<Option<Error>, Error> {
        let sql = "SELECT kind, message, signal FROM stops WHERE run = ?1";
        Ok(self.database.query(sql, [key], |row| read_stop(row, 0))?.pop().flatten())
    }

    /// Why the file says that the run is stopped, or one that it has called.
    pub(in crate::local) fn stop_below(&self, key: Key) -> Result<Option<Error>, Error> {
        // Upwards, as there are fewer stopped runs than called ones.
        let sql = "WITH RECURSIVE above (key, stopped) AS (
            SELECT run, run FROM stops UNION SELECT caller, stopped FROM runs JOIN above USING (key)
        ) SELECT min(stopped) FROM above WHERE key = ?1";
        self.database.number(sql, [key])?.map_or(Ok(None), |stopped| self.stop_of(stopped))
    }

    pub(in crate::local) fn info(&self, id: &str) -> Result<Option<RunInfo>, Error> {
        Ok(self.describe("run.id = ?1", [id])?.pop())
    }

    pub(in crate::local) fn list(&self, filter: &RunFilter) -> Result<Vec<RunInfo>, Error> {
        let RunFilter { workflow, states, after, limit, is_newest_first } = filter;
        let (past, order, first) = match is_newest_first {
            true => ("<", "DESC", Key::MAX),
            false => (">", "ASC", 0),
        };
        let after = after.as_ref().map_or(Ok(first), |id| {
            let run = self.by_id(id);
            run.map(|run| run.key).map_err(|error| error.within(format_args!("run `{id}`")))
        })?;
        let mut condition = format!("run.key {past} ?1 AND (?2 IS NULL OR run.workflow = ?2)");
        if !states.is_empty() {
            let name = |state| STATES.iter().find(|it| it.0 == state).map_or("stopped", |it| it.1);
            let names: Vec<_> = states.iter().map(|state| name(*state)).collect();
            let state =
                "iif(stops.run IS NULL OR run.finished_at IS NOT NULL, run.state, 'stopped')";
            condition += &format!(" AND {state} IN ('{}')", names.join("', '"));
            if states.iter().all(|state| !state.is_finished()) {
                // This has an index.
                condition += " AND run.finished_at IS NULL";
            }
        }
        let limit = limit.and_then(|limit| limit.try_into().ok()).unwrap_or(-1_i64);
        self.describe(
            &format!("{condition} ORDER BY run.key {order} LIMIT ?3"),
            (after, workflow, limit),
        )
    }

    fn describe(&self, condition: &str, params: impl Params) -> Result<Vec<RunInfo>, Error> {
        let sql = format!(
            "SELECT run.key, run.id, run.workflow, run.version, caller.id, run.state,
                run.started_at, run.finished_at, stops.kind, stops.message, stops.signal
            FROM runs AS run LEFT JOIN runs AS caller ON caller.key = run.caller
                LEFT JOIN stops ON stops.run = run.key
            WHERE {condition}"
        );
        let time = |stamp: i64| time_of(stamp.unsigned_abs());
        self.database.query(&sql, params, |row| {
            let (key, finished_at) = (row.get(0)?, row.get::<_, Option<i64>>(7)?.map(time));
            let error = self.owner.and_then(|owner| owner.stop_of(key)).or(read_stop(row, 8)?);
            let error = error.filter(|_| finished_at.is_none());
            let name = row.get_ref(5)?.as_str()?;
            let (state, _) =
                STATES.iter().find(|it| it.1 == name).ok_or(FromSqlError::InvalidType)?;
            Ok(RunInfo {
                id: row.get(1)?,
                workflow: row.get(2)?,
                version: row.get(3)?,
                caller: row.get(4)?,
                state: if error.is_some() { RunState::Stopped } else { *state },
                can_skip_signal: error.as_ref().is_some_and(|error| error.signal.is_some()),
                error,
                started_at: time(row.get(6)?),
                finished_at,
            })
        })
    }
}

fn no_such_run() -> Error {
    Error::new(ErrorKind::UnknownRun, "there is no such run")
}

/// Reads the columns `kind`, `message` and `signal` of `stops`, which begin at `first`.
fn read_stop(row: &rusqlite::Row<'_>, first: usize) -> rusqlite::Result<Option<Error>> {
    let Some(kind) = row.get_ref(first)?.as_str_or_null()? else { return Ok(None) };
    let mut error = Error::new(ErrorKind::named(kind), row.get_ref(first + 1)?.as_str()?);
    error.signal = row.get(first + 2)?;
    Ok(Some(error))
}
