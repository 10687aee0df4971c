//! One transaction, of the owner's writer or of a client.
//!
//! Its methods touch nothing but the database, and list what is to follow the commit. So it can be
//! rolled back and tried again. One that refuses a request does so before it has written anything.
//!
//! 1. [`queries`]: reading runs and journals.
//! 2. [`changes`]: adding to journals.
//! 3. [`attempts`]: where an attempt begins and ends, and what is kept between two.
//! 4. [`requests`]: what users ask for, and the table through which clients ask the owner.
//! 5. [`deletion`]: deleting runs, a little at a time.

mod attempts;
mod changes;
mod deletion;
mod queries;
mod requests;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use fibrant::channel::Sender;

pub(super) use self::attempts::{Crashes, Launch, Progress, Write};
pub(super) use self::changes::too_late;
pub(super) use self::deletion::Deletion;
pub(super) use self::requests::{Answer, Reply, Request, RequestNumber};
use super::database::Database;
use super::entry::Position;
use super::mailbox::Mailbox;
use crate::error::Error;
use crate::journal::{self, Event, Op, Outcome, Stamp};
use crate::workflows::Workflows;

/// A run's number in the database.
pub(super) type Key = i64;

/// Makes the seed and the token of a run from its key.
pub(super) type Chance = dyn Fn(Key, u8) -> u64 + Send;

pub(super) fn real_chance() -> Box<Chance> {
    let random = RandomState::new();
    Box::new(move |key, index| random.hash_one((key, index, journal::system_time())))
}

/// A row of `runs`.
#[derive(Clone)]
pub(super) struct Header {
    pub(super) key: Key,
    pub(super) id: String,
    pub(super) workflow: String,
    pub(super) version: u32,
    pub(super) caller: Option<(Key, Op)>,
    pub(super) started_at: Stamp,
    pub(super) finished_at: Option<Stamp>,
    pub(super) is_queued: bool,
    pub(super) is_cancelling: bool,
}

pub(super) type Watcher = Sender<Result<Outcome, Error>>;

/// What the writer does once the transaction is on disk, in this order.
pub(super) enum Consequence {
    /// There is a new run. Unless it is queued, its launch follows.
    Created(Header),
    /// Begin an attempt. The rows are as of this place in the list, so no event is both among them and
    /// delivered.
    Launch(Key, Launch),
    Deliver(Key, Position, Event),
    /// The attempt may run steps.
    Counted(Key),
    /// A step of the run has ended, so its turn as a suspect is over.
    Progress(Key),
    Stopped(Key, Error),
    /// Try the run again, if it is stopped.
    Resume(Key),
    /// The writes that had failed are on disk.
    Mended(Key),
    Watch(Key, Watcher),
    Finished(Key, Outcome),
}

/// What only the owner of a file knows.
pub(super) trait Owner {
    fn workflows(&self) -> &Workflows;

    /// Why the run is stopped. A failure of the disk may not have reached the file.
    fn stop_of(&self, key: Key) -> Option<Error>;

    /// That of the run's attempt, if it has one.
    fn mailbox_of(&self, key: Key) -> Option<&Mailbox>;

    /// Whether a new run of `workflow` has to wait until the owner lets it begin.
    fn must_queue(&self, workflow: &str) -> bool;

    fn company_of(&self, key: Key) -> Company;
}

/// Whose steps run beside those that a run is about to begin.
#[derive(Clone, Copy)]
pub(super) enum Company {
    /// Nobody's, so a crash is its fault.
    Alone,
    /// Those of this run, which was alone until now.
    Joins(Key),
    Unknown,
}

pub(crate) struct Transaction<'a> {
    pub(super) database: &'a Database,
    pub(super) now: Stamp,
    chance: &'a Chance,
    /// `None` in a client.
    owner: Option<&'a dyn Owner>,
    /// The lengths of unfinished journals that have been added to, which spare each entry a query.
    /// The writer keeps them from one commit to the next, and forgets them at a rollback.
    lengths: HashMap<Key, Position>,
    pub(super) consequences: Vec<Consequence>,
    /// The runs whose attempts begin (`true`) or end (`false`) with this transaction.
    pub(super) attempts: HashMap<Key, bool>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(database: &'a Database, now: Stamp, chance: &'a Chance) -> Self {
        let (lengths, attempts) = (HashMap::new(), HashMap::new());
        Self { database, now, chance, owner: None, lengths, consequences: Vec::new(), attempts }
    }

    pub(super) fn of_owner(self, owner: &'a dyn Owner, lengths: HashMap<Key, Position>) -> Self {
        Self { owner: Some(owner), lengths, ..self }
    }

    pub(super) fn into_parts(self) -> (Vec<Consequence>, HashMap<Key, Position>) {
        (self.consequences, self.lengths)
    }

    /// Whether an attempt will hear of an event that is written now.
    fn has_attempt(&self, key: Key) -> bool {
        let before = || self.owner.is_some_and(|owner| owner.mailbox_of(key).is_some());
        self.attempts.get(&key).copied().unwrap_or_else(before)
    }
}
