//! The one owner of the database, and of the list of runs in progress.
//!
//! 1. [`admission`], [`suspects`], [`spinning`]: three ways in which one run is kept from harming others.
//! 2. [`attempt`]: the fiber of a run.
//! 3. [`runs`]: all that have not finished.
//! 4. This file: commits. [`upkeep`]: what is due at a time, and not for a job.

mod admission;
mod attempt;
mod runs;
mod spinning;
mod suspects;
mod upkeep;

use std::collections::HashMap;
use std::sync::Arc;

use fibrant::sync::Semaphore;
use fibrant::{FiberHandle, Handle};

use self::attempt::Launcher;
use self::runs::Runs;
pub(super) use self::runs::{Closed, IS_IN_HOOK};
use self::upkeep::Timers;
use super::clock::Clock;
use super::database::{Database, Room};
use super::entry::Position;
use super::queue::{Job, Question, Queue, Work};
use super::transaction::{Chance, Key, Transaction, Write};
use crate::error::{Error, ErrorKind};
use crate::workflows::Workflows;

/// What differs between a file and memory.
pub(super) struct Setting {
    pub(super) database: Database,
    pub(super) clock: Clock,
    pub(super) chance: Box<Chance>,
    /// `None` for the runtime that the writer is a fiber of.
    pub(super) runtime: Option<Handle>,
}

pub(crate) struct Writer {
    // Dropped before `runs`, which tells everyone that the file is free.
    database: Database,
    chance: Box<Chance>,
    runs: Runs,
    lengths: HashMap<Key, Position>,
    timers: Timers,
}

type Answers = Vec<(Box<dyn Question>, Result<(), Error>)>;

impl Writer {
    pub(super) fn new(
        setting: Setting,
        workflows: Arc<Workflows>,
        queue: Queue,
        closed: Closed,
    ) -> Self {
        let Setting { database, clock, chance, runtime } = setting;
        // The bound is beyond any number of steps, and within what a semaphore can count.
        let steps = workflows.max_steps.map(|limit| Semaphore::new(limit.min(1 << 28)));
        let launcher =
            Launcher { workflows, queue, clock, runtime, steps, polls: Default::default() };
        let timers = Timers::new(database.path().is_some());
        Self {
            database,
            chance,
            runs: Runs::new(launcher, closed),
            lengths: HashMap::new(),
            timers,
        }
    }

    /// Commits jobs on this thread until the engine has closed.
    pub(super) fn run_blocking(mut self) {
        let queue = self.runs.launcher.queue.clone();
        while let Some(jobs) = queue.take_blocking(self.upkeep().unwrap_or_default()) {
            self.commit(jobs);
        }
        // If this fails, the next open takes the close for one crash, which is harmless.
        _ = self.commit_now(|transaction| transaction.forget_all_crashes());
    }

    /// For a writer that is a fiber. `None` once the engine has closed.
    pub(crate) async fn next_jobs(&mut self) -> Option<Vec<Job>> {
        let queue = self.runs.launcher.queue.clone();
        // Lets an interruption in, and the other fibers run, however busy the queue is.
        fibrant::yield_now().await;
        match self.upkeep() {
            Some(limit) => {
                fibrant::future::timeout(limit, queue.take()).await.unwrap_or(Some(Vec::new()))
            }
            None => queue.take().await,
        }
    }

    /// Does the jobs, and whatever must follow them, and only then answers them. So a run that has been
    /// resumed or has had its turn is running by the time that anyone hears of that.
    pub(crate) fn commit(&mut self, jobs: Vec<Job>) {
        let mut answers = Answers::new();
        self.runs.follow_ups.extend(jobs.into_iter().map(|job| job.0));
        while !self.runs.follow_ups.is_empty() {
            let batch = std::mem::take(&mut self.runs.follow_ups);
            self.commit_together(batch, &mut answers);
        }
        answers.into_iter().for_each(|(question, result)| question.answer(result));
    }

    /// Does the jobs in one commit. If that fails, each gets a commit of its own, so that only those
    /// fail that must.
    fn commit_together(&mut self, batch: Vec<Work>, answers: &mut Answers) {
        let mut batch: Vec<_> = batch.into_iter().filter_map(|work| self.screen(work)).collect();
        let room = match &batch[..] {
            [] => return,
            [Work::Ask(room, _)] => *room,
            _ => Room::Free,
        };
        let result = self.transact(room, |runs, transaction| {
            batch.iter_mut().try_for_each(|work| apply(runs, work, transaction))
        });
        // Each would wait as long again for a lock.
        if batch.len() > 1 && result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Locked)
        {
            return batch.into_iter().for_each(|work| self.commit_together(vec![work], answers));
        }
        for work in batch {
            match (work, &result) {
                (Work::Ask(_, question), _) => answers.push((question, result.clone())),
                (Work::Write(id, writes), Err(error)) if self.runs.is_current(id) => {
                    if let Some(writes) = self.runs.unless_behind(id.run, writes) {
                        self.runs.keep_unwritten(id.run, writes, error.clone());
                    }
                }
                _ => {}
            }
        }
    }

    /// Gives `work` back if it belongs in the next transaction, and otherwise deals with it.
    fn screen(&mut self, work: Work) -> Option<Work> {
        match work {
            Work::Write(id, writes) => {
                let is_count = matches!(writes[..], [Write::Count]);
                if self.runs.is_current(id) && (!is_count || self.runs.suspects.admit(id)) {
                    return self
                        .runs
                        .unless_behind(id.run, writes)
                        .map(|writes| Work::Write(id, writes));
                }
            }
            Work::Ask(..) => return Some(work),
            Work::Between(work) => work(&self.database),
            Work::Drain(grace) => self.timers.drain(grace),
        }
        None
    }

    /// Does `work` in a commit of its own.
    pub(crate) fn commit_now<T>(
        &mut self,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let result = self.transact(Room::Free, |_, transaction| work(transaction));
        self.commit(Vec::new());
        result
    }

    /// Begins an attempt of every unfinished run that is not queued.
    pub(crate) fn resume_all(&mut self) -> Result<(), Error> {
        let (headers, crashes) = self.commit_now(|transaction| transaction.unfinished())?;
        self.runs.recover(headers, crashes);
        // Only clients need these, and a full disk must not keep the file from opening.
        let greet = |it: &mut Transaction<'_>| it.note_workflows().and_then(|()| it.confirm_all());
        self.commit(vec![Job(Work::ask(Room::Free, greet, drop))]);
        Ok(())
    }

    /// Ends every attempt where it stands, as a crash would. Gives their fibers, to be waited for.
    pub(crate) fn end_attempts(&mut self) -> Vec<FiberHandle> {
        self.runs.end_attempts()
    }

    fn transact<T>(
        &mut self,
        room: Room,
        mut work: impl FnMut(&Runs, &mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Self { database, chance, runs, lengths, .. } = self;
        let (value, (consequences, new_lengths)) = database.write(room, || {
            let transaction = Transaction::new(database, runs.launcher.clock.now(), chance);
            let mut transaction = transaction.of_owner(runs, std::mem::take(lengths));
            Ok((work(runs, &mut transaction)?, transaction.into_parts()))
        })?;
        *lengths = new_lengths;
        consequences.into_iter().for_each(|consequence| runs.follow(consequence));
        Ok(value)
    }
}

fn apply(runs: &Runs, work: &mut Work, transaction: &mut Transaction<'_>) -> Result<(), Error> {
    match work {
        // A kill may have ended the attempt earlier in this transaction.
        Work::Write(id, writes)
            if runs.is_current(*id) && transaction.attempts.get(&id.run) != Some(&false) =>
        {
            writes.iter().try_for_each(|write| transaction.write(id.run, write))
        }
        Work::Ask(_, question) => question.apply(transaction),
        _ => Ok(()),
    }
}
