//! Every change to the database.

use rusqlite::params;

use super::{Consequence, Header, Key, Transaction};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Command, Event, Op, Outcome, Stamp, Start};
use crate::limits;
use crate::local::entry::{self, Entry};
use crate::payload::{self, Json};

/// What an attempt adds to its journal. Events get their stamps when they are written.
pub(in crate::local) enum Write {
    Command(Command),
    Done(Op, Outcome),
    Fired(Op),
    End(Outcome),
}

impl Transaction<'_> {
    fn append<T: Entry>(&mut self, key: Key, entry: &T) -> Result<(), Error> {
        let body = serde_json::to_string(entry).expect("an entry holds nothing that JSON cannot");
        let position = self.length(key)?;
        let checksum = entry::checksum(position, T::KIND, body.as_bytes());
        let sql = "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5)";
        self.execute(sql, params![key, position, T::KIND, checksum, body])?;
        self.lengths.insert(key, position + 1);
        Ok(())
    }

    fn happen(&mut self, key: Key, event: Event) -> Result<(), Error> {
        self.append(key, &event)?;
        self.consequences.push(Consequence::Deliver(key, event));
        Ok(())
    }

    /// A journal that cannot be read stops its own run, and not this transaction.
    fn launch(&mut self, run: Header) {
        let rows = self.rows(run.key);
        self.consequences.push(Consequence::Launch(run, rows));
    }

    pub(in crate::local) fn launch_unfinished(&mut self) -> Result<(), Error> {
        self.headers("finished_at IS NULL", [])?.into_iter().for_each(|run| self.launch(run));
        Ok(())
    }

    pub(in crate::local) fn resume(&mut self, id: &str) -> Result<(), Error> {
        for run in self.family(self.by_id(id)?.key)? {
            if !run.is_finished && (self.stopped)(run.key).is_some() {
                self.launch(run);
            }
        }
        Ok(())
    }

    /// Starts a run, or finds the one that was started so before.
    pub(in crate::local) fn start(
        &mut self,
        id: &str,
        (workflow, version): (&str, u32),
        input: &Json,
    ) -> Result<Key, Error> {
        let Some(run) = self.find(id)? else {
            return self.create(id, (workflow, version), input, None);
        };
        run.check_workflow(workflow)?;
        if !payload::is_same(&self.first::<Start>(run.key)?.input, input) {
            return Err(Error::new(
                ErrorKind::IdReused,
                "the id was used before, with other input",
            ));
        }
        Ok(run.key)
    }

    fn create(
        &mut self,
        id: &str,
        (workflow, version): (&str, u32),
        input: &Json,
        caller: Option<(Key, Op)>,
    ) -> Result<Key, Error> {
        let sql = "INSERT INTO runs VALUES (NULL, ?1, ?2, ?3, ?4, ?5, 'running', ?6, NULL)";
        let (caller_key, caller_op) = caller.unzip();
        self.execute(sql, params![id, workflow, version, caller_key, caller_op, self.now as i64])?;
        let key = self.database.last_insert_rowid();
        let [seed, high, low] = [0, 1, 2].map(|index| (self.chance)(key, index));
        let token = format!("{high:016x}{low:016x}");
        self.append(key, &Start { at: self.now, seed, token, input: input.clone() })?;
        let (id, workflow) = (id.to_owned(), workflow.to_owned());
        let (is_cancelling, is_finished) = (false, false);
        self.launch(Header { key, id, workflow, version, caller, is_cancelling, is_finished });
        Ok(key)
    }

    pub(in crate::local) fn write(&mut self, key: Key, write: &Write) -> Result<(), Error> {
        let at = self.now;
        match write {
            Write::Command(command) => self.command(key, command),
            Write::Done(op, outcome) => {
                self.happen(key, Event::Done { op: *op, at, outcome: outcome.clone() })
            }
            Write::Fired(op) => self.happen(key, Event::Fired { op: *op, at }),
            Write::End(outcome) => self.finish(key, outcome),
        }
    }

    /// What a command does to another run is committed with it, and so happens exactly once.
    fn command(&mut self, key: Key, command: &Command) -> Result<(), Error> {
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

    fn finish(&mut self, key: Key, outcome: &Outcome) -> Result<(), Error> {
        let state = match outcome {
            Outcome::Ok(_) => "succeeded",
            Outcome::Failed(_) => "failed",
            Outcome::Interrupted => "cancelled",
            Outcome::Died(_) => "died",
        };
        self.append(key, outcome)?;
        let sql = "UPDATE runs SET state = ?2, finished_at = ?3 WHERE key = ?1";
        self.execute(sql, params![key, state, self.now as i64])?;
        self.lengths.remove(&key);
        self.finished.insert(key);
        self.consequences.push(Consequence::Finished(key, outcome.clone()));
        match self.by_key(key)?.caller {
            Some((caller, op)) if !self.by_key(caller)?.is_finished => {
                self.happen(caller, Event::Done { op, at: self.now, outcome: outcome.clone() })
            }
            _ => Ok(()),
        }
    }

    pub(in crate::local) fn signal(
        &mut self,
        key: Key,
        name: &str,
        value: &Json,
    ) -> Result<(), Error> {
        if self.by_key(key)?.is_finished {
            let message = format!("the run has finished, so signal `{name}` was not taken");
            return Err(Error::new(ErrorKind::Finished, message));
        } else if self.length(key)?.unsigned_abs() >= self.max_entries {
            return Err(limits::journal_is_full(self.max_entries));
        }
        self.happen(
            key,
            Event::Signal { name: name.to_owned(), at: self.now, value: value.clone() },
        )
    }

    pub(in crate::local) fn cancel(&mut self, key: Key) -> Result<(), Error> {
        let run = self.by_key(key)?;
        if run.is_finished || run.is_cancelling {
            return Ok(());
        }
        self.execute("UPDATE runs SET state = 'cancelling' WHERE key = ?1", [key])?;
        self.happen(key, Event::Cancel { at: self.now })
    }

    pub(crate) fn cancel_id(&mut self, id: &str) -> Result<(), Error> {
        self.cancel(self.by_id(id)?.key)
    }

    /// Callers go first, so that none hears of its callee's end and begins to compensate.
    pub(in crate::local) fn kill(&mut self, id: &str) -> Result<(), Error> {
        let killed = Outcome::Died(format!("run `{id}` was killed"));
        let family = self.family(self.by_id(id)?.key)?;
        family
            .iter()
            .filter(|run| !run.is_finished)
            .try_for_each(|run| self.finish(run.key, &killed))
    }

    pub(in crate::local) fn delete(&mut self, id: &str) -> Result<(), Error> {
        let run = self.by_id(id)?;
        if !run.is_finished {
            let message = "the run has not finished. Cancel or kill it before you delete it";
            return Err(Error::new(ErrorKind::Unfinished, message));
        }
        self.delete_family(run.key).map(drop)
    }

    pub(in crate::local) fn delete_finished(&mut self, age: Stamp) -> Result<usize, Error> {
        let Some(latest) = self.now.checked_sub(age) else { return Ok(0) };
        let runs = self.headers("finished_at <= ?1", [latest as i64])?;
        runs.iter().map(|run| self.delete_family(run.key)).sum()
    }

    /// A run finishes only after all that it has called.
    fn delete_family(&self, key: Key) -> Result<usize, Error> {
        let delete = |run: &Header| {
            self.execute("DELETE FROM entries WHERE run = ?1", [run.key])?;
            self.execute("DELETE FROM runs WHERE key = ?1", [run.key])
        };
        self.family(key)?.iter().map(delete).sum()
    }
}

impl Header {
    pub(in crate::local) fn check_workflow(&self, workflow: &str) -> Result<(), Error> {
        if self.workflow == workflow {
            return Ok(());
        }
        let message =
            format!("the id belongs to a run of `{}`, not of `{workflow}`", self.workflow);
        Err(Error::new(ErrorKind::IdReused, message))
    }
}
