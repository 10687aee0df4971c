//! Making runs, and adding to their journals.

use rusqlite::params;

use super::{Consequence, Header, Key, Launch, Transaction};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Command, Event, FORMAT, Op, Outcome, Start};
use crate::limits;
use crate::local::entry::{self, Body, Position, Row};
use crate::payload::Json;

impl Transaction<'_> {
    /// Gives the entry's position, its checksum and its JSON.
    pub(super) fn append<T: Body>(
        &mut self,
        key: Key,
        entry: &T,
    ) -> Result<(Position, i64, String), Error> {
        let body = serde_json::to_string(entry).expect("an entry holds nothing that JSON cannot");
        let position = self.length(key)?;
        let checksum = entry::checksum(position, T::KIND, body.as_bytes());
        let sql = "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5)";
        self.database.execute(sql, params![key, position, T::KIND, checksum, body])?;
        self.lengths.insert(key, position + 1);
        Ok((position, checksum, body))
    }

    pub(super) fn happen(&mut self, key: Key, event: Event) -> Result<Position, Error> {
        let (position, ..) = self.append(key, &event)?;
        if self.has_attempt(key) {
            self.consequences.push(Consequence::Deliver(key, position, event));
        } else {
            self.begin_backlog(key, position)?;
        }
        Ok(position)
    }

    pub(super) fn create(
        &mut self,
        id: &str,
        (workflow, version): (&str, u32),
        input: &Json,
        caller: Option<(Key, Op)>,
    ) -> Result<Key, Error> {
        let is_queued = self.owner.is_none_or(|owner| owner.must_queue(workflow));
        let (state, at) = (if is_queued { "queued" } else { "running" }, self.now);
        let sql = "INSERT INTO runs VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, NULL)";
        let (caller_key, caller_op) = caller.unzip();
        let row = params![id, workflow, version, caller_key, caller_op, state, at as i64];
        self.database.execute(sql, row)?;
        let key = self.database.last_key();
        let [seed, high, low] = [0, 1, 2].map(|index| (self.chance)(key, index));
        let token = format!("{high:016x}{low:016x}");
        let start = Start { format: FORMAT, at, seed, token, input: input.clone() };
        let (position, checksum, body) = self.append(key, &start)?;
        self.consequences.push(Consequence::Created(Header {
            key,
            id: id.to_owned(),
            workflow: workflow.to_owned(),
            version,
            caller,
            started_at: at,
            is_queued,
            is_cancelling: false,
            finished_at: None,
        }));
        if is_queued {
            self.begin_backlog(key, position)?;
        } else {
            let rows =
                vec![Row { position, kind: Start::KIND.to_owned(), checksum, body: body.into() }];
            self.begin_attempt(
                key,
                Launch { rows, acted: position, is_first: true, crashes: None },
            );
        }
        Ok(key)
    }

    /// What a command does to another run is committed with it, and so happens exactly once.
    pub(super) fn command(&mut self, key: Key, command: &Command) -> Result<(), Error> {
        self.append(key, command)?;
        match command {
            Command::Step { .. } | Command::Timer { .. } => Ok(()),
            Command::Call { op, workflow, version, input } => {
                let id = journal::callee_id(&self.first::<Start>(key)?.token, *op);
                self.create(&id, (workflow, *version), input, Some((key, *op))).map(drop)
            }
            Command::CancelCall { op } => {
                let callee = self.headers("caller = ?1 AND caller_op = ?2", params![key, op])?;
                callee.iter().try_for_each(|callee| self.cancel(callee.key))
            }
        }
    }

    pub(super) fn finish(&mut self, key: Key, outcome: &Outcome) -> Result<(), Error> {
        let state = match outcome {
            Outcome::Ok(_) => "succeeded",
            Outcome::Failed(_) => "failed",
            Outcome::Interrupted => "cancelled",
            Outcome::Died(_) => "died",
        };
        self.append(key, outcome)?;
        let sql = "UPDATE runs SET state = ?2, finished_at = ?3 WHERE key = ?1";
        self.database.execute(sql, params![key, state, self.now as i64])?;
        self.lengths.remove(&key);
        self.attempts.insert(key, false);
        self.consequences.push(Consequence::Finished(key, outcome.clone()));
        match self.by_key(key)?.caller {
            Some((caller, op)) if !self.by_key(caller)?.is_finished() => {
                let done = Event::Done { op, at: self.now, outcome: outcome.clone() };
                self.happen(caller, done).map(drop)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn signal(&mut self, key: Key, name: &str, value: &Json) -> Result<Position, Error> {
        let limit = self.owner.map_or(limits::MAX_JOURNAL_ENTRIES, |it| it.workflows().max_entries);
        if self.by_key(key)?.is_finished() {
            return Err(too_late(name));
        } else if self.length(key)?.unsigned_abs() >= limit {
            return Err(limits::journal_is_full(limit));
        }
        self.happen(
            key,
            Event::Signal { name: name.to_owned(), at: self.now, value: value.clone() },
        )
    }

    pub(super) fn cancel(&mut self, key: Key) -> Result<(), Error> {
        let run = self.by_key(key)?;
        if run.is_finished() || run.is_cancelling {
            return Ok(());
        }
        self.happen(key, Event::Cancel { at: self.now })?;
        if run.is_queued {
            // It has done nothing that it could undo.
            return self.end_from_outside(key, &Outcome::Interrupted);
        }
        self.database.execute("UPDATE runs SET state = 'cancelling' WHERE key = ?1", [key])?;
        // The cancel ends the step that has stopped it.
        match self.stop_of(key)?.map(|error| error.kind()) {
            Some(ErrorKind::Defect | ErrorKind::Crashed) => self.try_again(key),
            _ => Ok(()),
        }
    }

    pub(crate) fn cancel_id(&mut self, id: &str) -> Result<(), Error> {
        self.cancel(self.by_id(id)?.key)
    }

    /// Callers go first, so that none hears of its callee's end and begins to compensate.
    pub(super) fn kill(&mut self, key: Key, id: &str) -> Result<(), Error> {
        let killed = Outcome::Died(format!("run `{id}` was killed"));
        let family = self.family(key)?;
        let mut unfinished = family.iter().filter(|run| !run.is_finished());
        unfinished.try_for_each(|run| self.end_from_outside(run.key, &killed))
    }

    /// A run that ends by itself has none of these rows.
    fn end_from_outside(&mut self, key: Key, outcome: &Outcome) -> Result<(), Error> {
        for table in ["stops", "backlogs", "crashes"] {
            self.database.execute(&format!("DELETE FROM {table} WHERE run = ?1"), [key])?;
        }
        self.finish(key, outcome)
    }
}

pub(in crate::local) fn too_late(signal: &str) -> Error {
    let message = format!("the run has finished, so signal `{signal}` was not taken");
    Error::new(ErrorKind::Finished, message)
}

impl Header {
    pub(super) fn is_finished(&self) -> bool {
        self.finished_at.is_some()
    }

    pub(in crate::local) fn check_workflow(&self, workflow: &str) -> Result<(), Error> {
        if self.workflow == workflow {
            return Ok(());
        }
        let message =
            format!("the id belongs to a run of `{}`, not of `{workflow}`", self.workflow);
        Err(Error::new(ErrorKind::IdReused, message))
    }
}
