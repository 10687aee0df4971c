//! One transaction of the writer's.
//!
//! Its methods touch nothing but the database, and list what is to follow the commit. So it can be
//! rolled back and tried again. One that refuses a request does so before it has written anything.

mod changes;
mod queries;

use std::collections::{HashMap, HashSet};

use fibrant::channel::Sender;
use rusqlite::{Connection, Params};

use super::database::explain;
use super::entry::Row;
use crate::error::Error;
use crate::journal::{Event, Op, Outcome, Stamp};

pub(super) use changes::Write;

/// A run's number in the database.
pub(super) type Key = i64;

/// A row of `runs`.
pub(super) struct Header {
    pub(super) key: Key,
    pub(super) id: String,
    pub(super) workflow: String,
    pub(super) version: u32,
    pub(super) caller: Option<(Key, Op)>,
    pub(super) is_cancelling: bool,
    pub(super) is_finished: bool,
}

pub(super) type Watcher = Sender<Result<Outcome, Error>>;

/// What the writer does once the transaction is on disk, in this order.
pub(super) enum Consequence {
    /// Begin an attempt, unless one is running. The rows are as of this place in the list, so no event
    /// is both among them and delivered.
    Launch(Header, Result<Vec<Row>, Error>),
    Deliver(Key, Event),
    Watch(Key, Watcher),
    Finished(Key, Outcome),
}

pub(crate) struct Transaction<'a> {
    pub(super) database: &'a Connection,
    pub(super) now: Stamp,
    pub(super) max_entries: u64,
    /// Makes the seed and the token of a run from its key.
    pub(super) chance: &'a (dyn Fn(Key, u8) -> u64 + Send),
    /// Why a run is stopped, if it is.
    pub(super) stopped: &'a dyn Fn(Key) -> Option<Error>,
    /// The lengths of unfinished journals that have been added to, which spare each entry a query.
    /// The writer keeps them from one commit to the next, and forgets them at a rollback.
    pub(super) lengths: &'a mut HashMap<Key, i64>,
    pub(super) consequences: Vec<Consequence>,
    /// The runs that have ended in this transaction, whose attempts may write no more.
    pub(super) finished: HashSet<Key>,
}

impl Transaction<'_> {
    fn execute(&self, sql: &str, params: impl Params) -> Result<usize, Error> {
        self.database.prepare_cached(sql).and_then(|mut sql| sql.execute(params)).map_err(explain)
    }

    fn query<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        let mut sql = self.database.prepare_cached(sql).map_err(explain)?;
        sql.query_map(params, read).and_then(Iterator::collect).map_err(explain)
    }
}
