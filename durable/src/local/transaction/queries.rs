//! Reading runs and journals.

use rusqlite::Params;

use super::{Consequence, Header, Key, Transaction, Watcher};
use crate::error::{Error, ErrorKind};
use crate::journal::Outcome;
use crate::local::database::damaged;
use crate::local::entry::{Entry, Row};
use crate::local::info::{RunInfo, RunState, time_of};

impl Transaction<'_> {
    pub(in crate::local) fn headers(
        &self,
        condition: &str,
        params: impl Params,
    ) -> Result<Vec<Header>, Error> {
        let sql = format!(
            "SELECT key, id, workflow, version, caller, caller_op, state = 'cancelling',
                finished_at IS NOT NULL FROM runs WHERE {condition} ORDER BY key"
        );
        self.query(&sql, params, |row| {
            Ok(Header {
                key: row.get(0)?,
                id: row.get(1)?,
                workflow: row.get(2)?,
                version: row.get(3)?,
                caller: row.get::<_, Option<_>>(4)?.zip(row.get(5)?),
                is_cancelling: row.get(6)?,
                is_finished: row.get(7)?,
            })
        })
    }

    pub(in crate::local) fn find(&self, id: &str) -> Result<Option<Header>, Error> {
        Ok(self.headers("id = ?1", [id])?.pop())
    }

    pub(in crate::local) fn by_id(&self, id: &str) -> Result<Header, Error> {
        self.find(id)?.ok_or_else(|| Error::new(ErrorKind::UnknownRun, "there is no such run"))
    }

    pub(in crate::local) fn by_key(&self, key: Key) -> Result<Header, Error> {
        let header = self.headers("key = ?1", [key])?.pop();
        header.ok_or_else(|| Error::new(ErrorKind::UnknownRun, "the run has been deleted"))
    }

    /// The run and all that it has called, each after its caller.
    pub(super) fn family(&self, key: Key) -> Result<Vec<Header>, Error> {
        let condition = "key IN (WITH RECURSIVE family (key) AS (
            SELECT ?1 UNION SELECT runs.key FROM runs JOIN family ON runs.caller = family.key
        ) SELECT key FROM family)";
        self.headers(condition, [key])
    }

    fn rows_in(&self, order: &str, key: Key) -> Result<Vec<Row>, Error> {
        let sql = format!(
            "SELECT position, kind, checksum, CAST(body AS BLOB) FROM entries WHERE run = ?1
                ORDER BY position {order}"
        );
        self.query(&sql, [key], |row| {
            let (position, kind) = (row.get(0)?, row.get(1)?);
            Ok(Row { position, kind, checksum: row.get(2)?, body: row.get(3)? })
        })
    }

    pub(in crate::local) fn rows(&self, key: Key) -> Result<Vec<Row>, Error> {
        self.rows_in("", key)
    }

    pub(super) fn first<T: Entry>(&self, key: Key) -> Result<T, Error> {
        self.only("LIMIT 1", key)
    }

    fn only<T: Entry>(&self, order: &str, key: Key) -> Result<T, Error> {
        self.rows_in(order, key)?.first().ok_or_else(|| damaged("the journal is empty"))?.read()
    }

    pub(super) fn length(&self, key: Key) -> Result<i64, Error> {
        if let Some(length) = self.lengths.get(&key) {
            return Ok(*length);
        }
        let sql = "SELECT position + 1 FROM entries WHERE run = ?1 ORDER BY position DESC LIMIT 1";
        Ok(self.query(sql, [key], |row| row.get(0))?.pop().unwrap_or(0))
    }

    /// The entries of all journals together.
    pub(crate) fn count_entries(&self) -> Result<u64, Error> {
        let counts = self.query("SELECT count(*) FROM entries", [], |row| row.get::<_, i64>(0))?;
        Ok(counts.iter().map(|count| count.unsigned_abs()).sum())
    }

    /// The run's outcome. If it has none yet, `watcher` will get it.
    pub(in crate::local) fn watch(
        &mut self,
        key: Key,
        watcher: &Watcher,
    ) -> Result<Option<Outcome>, Error> {
        if self.by_key(key)?.is_finished {
            return self.only("DESC LIMIT 1", key).map(Some);
        }
        self.consequences.push(Consequence::Watch(key, watcher.clone()));
        Ok(None)
    }

    pub(in crate::local) fn describe(
        &self,
        condition: &str,
        params: impl Params,
    ) -> Result<Vec<RunInfo>, Error> {
        let sql = format!(
            "SELECT run.key, run.id, run.workflow, run.version, caller.id, run.state,
                run.started_at, run.finished_at
            FROM runs AS run LEFT JOIN runs AS caller ON caller.key = run.caller
            WHERE {condition} ORDER BY run.key"
        );
        let time = |stamp: i64| time_of(stamp.unsigned_abs());
        self.query(&sql, params, |row| {
            let finished_at = row.get::<_, Option<i64>>(7)?.map(time);
            let error = (self.stopped)(row.get(0)?).filter(|_| finished_at.is_none());
            let state = match row.get_ref(5)?.as_str()? {
                _ if error.is_some() => RunState::Stopped,
                "running" => RunState::Running,
                "cancelling" => RunState::Cancelling,
                "succeeded" => RunState::Succeeded,
                "failed" => RunState::Failed,
                "cancelled" => RunState::Cancelled,
                "died" => RunState::Died,
                _ => return Err(rusqlite::types::FromSqlError::InvalidType.into()),
            };
            Ok(RunInfo {
                id: row.get(1)?,
                workflow: row.get(2)?,
                version: row.get(3)?,
                caller: row.get(4)?,
                state,
                error,
                started_at: time(row.get(6)?),
                finished_at,
            })
        })
    }
}
