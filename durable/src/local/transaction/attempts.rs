//! What an attempt writes, and what the file keeps of a run from one attempt to the next.
//!
//! - `stops` says why a run is stopped, for clients.
//! - `backlogs` has the first entry that no attempt has acted on. A launch turns that into a note in the
//!   journal, so that the time for which the entry lay there counts against no wait that it sets off.
//! - `crashes` counts the processes in which a run began steps that did not all end.

use rusqlite::params;

use super::{Company, Consequence, Header, Key, Transaction};
use crate::error::{Error, ErrorKind};
use crate::journal::{Command, Event, Op, Outcome};
use crate::local::entry::{Note, Position, Row};

/// What is written for one attempt, in order. Events get their stamps when they are written.
pub(in crate::local) enum Write {
    Launch,
    Command(Command),
    Done(Op, Outcome),
    Fired(Op),
    End(Outcome),
    /// The attempt is about to run its first step, which may kill the process.
    Count,
    Progress(Progress),
    /// The attempt has ended early. It has acted on every event before the position.
    Stop(Error, Position),
    /// The writes that follow had failed.
    Mend,
}

/// How many have ended of the steps that were open when an attempt was counted.
pub(in crate::local) enum Progress {
    /// The run gets further and must not be stopped. One of the others may still be the cause.
    Part,
    All,
}

/// What an attempt begins with.
pub(in crate::local) struct Launch {
    pub(in crate::local) rows: Vec<Row>,
    /// An earlier attempt may have acted on the entries before this one.
    pub(in crate::local) acted: Position,
    /// Whether there has been no earlier attempt, so that no step can have run.
    pub(in crate::local) is_first: bool,
    pub(in crate::local) crashes: Option<Crashes>,
}

/// A row of `crashes`.
#[derive(Clone, Copy)]
pub(in crate::local) struct Crashes {
    pub(in crate::local) run: Key,
    /// The processes that died with a step of the run in flight.
    pub(in crate::local) tries: u32,
    /// Of those, the ones in which no other run had begun a step.
    pub(in crate::local) alone: u32,
}

impl Crashes {
    pub(in crate::local) const SUSPECT: u32 = 3;

    /// A process may also be killed from outside, and a few times in a row at that.
    const MAX_ALONE: u32 = 4;

    pub(in crate::local) fn is_suspect(self) -> bool {
        self.tries >= Self::SUSPECT
    }

    /// Whether the run is taken to be the cause.
    pub(in crate::local) fn is_fatal(self) -> bool {
        self.alone >= Self::MAX_ALONE
    }
}

impl Transaction<'_> {
    pub(in crate::local) fn write(&mut self, key: Key, write: &Write) -> Result<(), Error> {
        let at = self.now;
        match write {
            Write::Launch => self.launch(key),
            Write::Command(command) => self.command(key, command),
            Write::Done(op, outcome) => {
                self.happen(key, Event::Done { op: *op, at, outcome: outcome.clone() }).map(drop)
            }
            Write::Fired(op) => self.happen(key, Event::Fired { op: *op, at }).map(drop),
            Write::End(outcome) => self.finish(key, outcome),
            Write::Count => self.count(key),
            Write::Progress(progress) => self.progress(key, progress),
            Write::Stop(error, acted) => self.stop(key, error, *acted),
            Write::Mend => {
                self.consequences.push(Consequence::Mended(key));
                self.forget_stop(key)
            }
        }
    }

    /// Gives the unfinished runs and their crashes, the run that began a step last first.
    pub(in crate::local) fn unfinished(&self) -> Result<(Vec<Header>, Vec<Crashes>), Error> {
        Ok((self.headers("finished_at IS NULL", [])?, self.crashes("true ORDER BY turn DESC", [])?))
    }

    fn crashes(
        &self,
        condition: &str,
        params: impl rusqlite::Params,
    ) -> Result<Vec<Crashes>, Error> {
        let sql = format!("SELECT run, tries, alone + is_alone FROM crashes WHERE {condition}");
        self.database.query(&sql, params, |row| {
            Ok(Crashes { run: row.get(0)?, tries: row.get(1)?, alone: row.get(2)? })
        })
    }

    fn launch(&mut self, key: Key) -> Result<(), Error> {
        let run = self.by_key(key)?;
        if let Some(Err(error)) =
            self.owner.map(|it| it.workflows().find(&run.workflow, run.version))
        {
            return self.stop(key, &error, Position::MAX);
        } else if run.is_queued {
            self.database.execute("UPDATE runs SET state = 'running' WHERE key = ?1", [key])?;
        }
        self.forget_stop(key)?;
        let backlog =
            self.database.number("SELECT position FROM backlogs WHERE run = ?1", [key])?;
        if let Some(from) = backlog {
            self.database.execute("DELETE FROM backlogs WHERE run = ?1", [key])?;
            self.append(key, &Note::Resumed { at: self.now, from })?;
        }
        let (rows, crashes) = (self.rows(key)?, self.crashes("run = ?1", [key])?.pop());
        let acted = backlog.unwrap_or(rows.len() as Position);
        self.begin_attempt(key, Launch { rows, acted, is_first: run.is_queued, crashes });
        Ok(())
    }

    pub(super) fn begin_attempt(&mut self, key: Key, launch: Launch) {
        self.attempts.insert(key, true);
        self.consequences.push(Consequence::Launch(key, launch));
    }

    pub(super) fn begin_backlog(&self, key: Key, position: Position) -> Result<(), Error> {
        let sql = "INSERT INTO backlogs VALUES (?1, ?2)
            ON CONFLICT DO UPDATE SET position = ?2 WHERE position > ?2";
        self.database.execute(sql, [key, position]).map(drop)
    }

    fn stop(&mut self, key: Key, error: &Error, acted: Position) -> Result<(), Error> {
        let mut error = error.clone();
        if error.kind() != ErrorKind::Closed {
            error = error.within(format_args!("run `{}` has stopped", self.by_key(key)?.id));
            self.note_stop(key, &error)?;
        }
        let sql = "SELECT position FROM entries WHERE run = ?1 AND position >= ?2
            AND kind IN ('start', 'event') ORDER BY position LIMIT 1";
        if let Some(position) = self.database.number(sql, [key, acted])? {
            self.begin_backlog(key, position)?;
        }
        // The process has outlived the run's steps.
        let sql = "DELETE FROM crashes WHERE run = ?1 AND alone + is_alone < ?2";
        self.database.execute(sql, params![key, Crashes::MAX_ALONE])?;
        self.attempts.insert(key, false);
        self.consequences.push(Consequence::Stopped(key, error));
        Ok(())
    }

    pub(in crate::local) fn note_stop(&self, key: Key, error: &Error) -> Result<(), Error> {
        let sql = "INSERT OR REPLACE INTO stops
            SELECT key, ?2, ?3, ?4 FROM runs WHERE key = ?1 AND finished_at IS NULL";
        let row = params![key, error.kind().name(), error.to_string(), error.signal];
        self.database.execute(sql, row).map(drop)
    }

    fn forget_stop(&self, key: Key) -> Result<(), Error> {
        self.database.execute("DELETE FROM stops WHERE run = ?1", [key]).map(drop)
    }

    pub(super) fn try_again(&mut self, key: Key) -> Result<(), Error> {
        self.consequences.push(Consequence::Resume(key));
        self.forget_stop(key)
    }

    pub(super) fn resume(&mut self, key: Key) -> Result<(), Error> {
        for run in self.family(key)?.iter().filter(|run| !run.is_finished()) {
            if self.stop_of(run.key)?.is_some() {
                self.forget_crashes(run.key)?;
            }
            self.try_again(run.key)?;
        }
        Ok(())
    }

    pub(super) fn skip_signal(&mut self, key: Key) -> Result<(), Error> {
        let Some(position) = self.stop_of(key)?.and_then(|error| error.signal) else {
            let message = "the run has not been stopped by a signal that can be skipped";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        };
        self.append(key, &Note::Skipped { at: self.now, position })?;
        self.try_again(key)
    }

    fn count(&mut self, key: Key) -> Result<(), Error> {
        let company = self.owner.map_or(Company::Unknown, |owner| owner.company_of(key));
        if let Company::Joins(other) = company {
            self.database.execute("UPDATE crashes SET is_alone = false WHERE run = ?1", [other])?;
        }
        // Turns go on from those of earlier processes, as long as the system's clock does.
        let turn = (self.now << 20) as i64 + self.consequences.len() as i64;
        let sql = "INSERT INTO crashes VALUES (?1, 1, ?2, 0, ?3) ON CONFLICT DO UPDATE
            SET tries = tries + 1, turn = ?2, alone = alone + is_alone, is_alone = ?3";
        self.database.execute(sql, params![key, turn, matches!(company, Company::Alone)])?;
        self.consequences.push(Consequence::Counted(key));
        Ok(())
    }

    fn progress(&mut self, key: Key, progress: &Progress) -> Result<(), Error> {
        self.consequences.push(Consequence::Progress(key));
        let Progress::Part = progress else { return self.forget_crashes(key) };
        let sql =
            "UPDATE crashes SET tries = min(tries, ?2), alone = 0, is_alone = false WHERE run = ?1";
        self.database.execute(sql, params![key, Crashes::SUSPECT]).map(drop)
    }

    fn forget_crashes(&self, key: Key) -> Result<(), Error> {
        self.database.execute("DELETE FROM crashes WHERE run = ?1", [key]).map(drop)
    }

    /// The engine is closing, so no step that it began has killed the process.
    pub(in crate::local) fn forget_all_crashes(&self) -> Result<(), Error> {
        let sql = "DELETE FROM crashes WHERE alone + is_alone < ?1";
        self.database.execute(sql, [Crashes::MAX_ALONE]).map(drop)
    }
}
