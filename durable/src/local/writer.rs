//! The one owner of the database, and of the list of runs in progress.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use fibrant::sync::Promise;
use fibrant::{Effect, Exit, FiberHandle, Handle};
use rusqlite::Connection;

use super::clock::Clock;
use super::database::explain;
use super::entry::Row;
use super::queue::{AttemptId, Job, Queue, Work};
use super::replay::{self, Link, Mailbox};
use super::transaction::{Consequence, Header, Key, Transaction, Watcher};
use crate::error::{Error, ErrorKind};
use crate::workflows::Workflows;

/// Completed once the database is closed, with the fibers that may still be ending.
pub(super) type Closed = Promise<Arc<[FiberHandle]>>;

/// What differs between a file and memory.
pub(super) struct Setting {
    pub(super) database: Connection,
    pub(super) clock: Clock,
    pub(super) chance: Box<dyn Fn(Key, u8) -> u64 + Send>,
    /// `None` for the runtime that the writer is a fiber of.
    pub(super) runtime: Option<Handle>,
}

pub(crate) struct Writer {
    // Dropped before `runs`, which tells everyone that the file is free.
    setting: Setting,
    runs: Runs,
    workflows: Arc<Workflows>,
    attempts: u64,
    lengths: HashMap<Key, i64>,
}

/// Every run that has not finished.
struct Runs {
    all: HashMap<Key, Unfinished>,
    /// Those that are stopped, and why.
    stopped: HashMap<Key, Error>,
    /// Attempts that have been told to end, and may not have.
    ending: Vec<FiberHandle>,
    queue: Queue,
    closed: Closed,
}

struct Unfinished {
    id: String,
    caller: Option<Key>,
    attempt: Option<Attempt>,
    /// Attempts that were stopped, and whose steps may still be running.
    earlier: Vec<FiberHandle>,
    watchers: Vec<Watcher>,
}

struct Attempt {
    number: u64,
    mailbox: Mailbox,
    fiber: FiberHandle,
}

impl Writer {
    pub(super) fn new(
        setting: Setting,
        workflows: Arc<Workflows>,
        queue: Queue,
        closed: Closed,
    ) -> Self {
        let runs = Runs {
            all: HashMap::new(),
            stopped: HashMap::new(),
            ending: Vec::new(),
            queue,
            closed,
        };
        Self { setting, runs, workflows, attempts: 0, lengths: HashMap::new() }
    }

    /// Does the jobs in one commit. If that fails, each gets a commit of its own, so that only those
    /// fail that must.
    pub(crate) fn commit(&mut self, mut jobs: Vec<Job>) {
        let result = self.transact(|runs, transaction| {
            jobs.iter_mut().try_for_each(|job| runs.apply(&mut job.0, transaction))
        });
        if result.is_err() && jobs.len() > 1 {
            return jobs.into_iter().for_each(|job| self.commit(vec![job]));
        }
        for Job(work) in jobs {
            match (work, &result) {
                (Work::Ask(question), _) => question.answer(result.clone()),
                (Work::Stop(attempt, error), _) => self.runs.stop_attempt(attempt, error),
                // Nothing more of this attempt may be written, or the journal would have a gap.
                (Work::Write(attempt, _), Err(error)) => {
                    self.runs.stop_attempt(attempt, error.clone())
                }
                (Work::Write(..), Ok(())) => {}
            }
        }
    }

    /// Does `work` in a commit of its own.
    pub(crate) fn commit_now<T>(
        &mut self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.transact(|_, transaction| work(transaction))
    }

    /// Begins an attempt of every unfinished run.
    pub(crate) fn resume_all(&mut self) -> Result<(), Error> {
        self.commit_now(|transaction| transaction.launch_unfinished())
    }

    /// Ends every attempt where it stands, as a crash would. Gives their fibers, to be waited for.
    pub(crate) fn end_attempts(&mut self) -> Vec<FiberHandle> {
        self.runs.end_attempts()
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&Runs, &mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Setting { database, clock, chance, .. } = &self.setting;
        let run =
            |sql| database.prepare_cached(sql).and_then(|mut sql| sql.execute([])).map_err(explain);
        let mut transaction = Transaction {
            database,
            now: clock.now(),
            max_entries: self.workflows.max_entries,
            chance,
            stopped: &|key| self.runs.stopped.get(&key).cloned(),
            lengths: &mut self.lengths,
            consequences: Vec::new(),
            finished: HashSet::new(),
        };
        let result = run("BEGIN").and_then(|_| work(&self.runs, &mut transaction));
        let result = result.and_then(|value| run("COMMIT").map(|_| value));
        if result.is_ok() {
            transaction.consequences.into_iter().for_each(|consequence| self.follow(consequence));
            return result;
        }
        self.lengths.clear();
        if !database.is_autocommit() {
            // If this fails too, the next `BEGIN` does, and it is tried again.
            _ = run("ROLLBACK");
        }
        result
    }

    fn follow(&mut self, consequence: Consequence) {
        match consequence {
            Consequence::Launch(header, rows) => self.launch(header, rows),
            Consequence::Deliver(key, event) => {
                // Without an attempt it stays in the journal, where the next one finds it.
                if let Some(attempt) = self.runs.all.get(&key).and_then(|run| run.attempt.as_ref())
                {
                    attempt.mailbox.push(event);
                }
            }
            Consequence::Watch(key, watcher) => self.runs.watch(key, watcher),
            Consequence::Finished(key, outcome) => {
                self.runs.stopped.remove(&key);
                let Some(run) = self.runs.all.remove(&key) else { return };
                self.runs.end(run.attempt);
                run.watchers.iter().for_each(|watcher| _ = watcher.try_send(Ok(outcome.clone())));
            }
        }
    }

    fn launch(&mut self, header: Header, rows: Result<Vec<Row>, Error>) {
        let Header { key, id, workflow, version, caller, .. } = header;
        let caller = caller.map(|(key, _)| key);
        let new =
            Unfinished { id, caller, attempt: None, earlier: Vec::new(), watchers: Vec::new() };
        let run = self.runs.all.entry(key).or_insert(new);
        if run.attempt.is_some() {
            return;
        }
        let code = self.workflows.find(&workflow, version).map(|found| Arc::clone(&found.code));
        let (code, rows) = match code.and_then(|code| Ok((code, rows?))) {
            Ok(both) => both,
            Err(error) => return self.runs.stop(key, error),
        };
        self.runs.stopped.remove(&key);
        self.attempts += 1;
        let (id, mailbox) = (AttemptId { run: key, number: self.attempts }, Mailbox::default());
        let link = Link {
            id,
            queue: self.runs.queue.clone(),
            mailbox: mailbox.clone(),
            clock: self.setting.clock,
            workflows: Arc::clone(&self.workflows),
        };
        let report = Report { id, queue: self.runs.queue.clone(), error: Some(Error::closed()) };
        run.earlier.retain(|fiber| !fiber.is_done());
        let earlier = run.earlier.clone();
        // Scoped, so that an attempt ends only once its steps have.
        let attempt = Effect::scoped(|_| async move {
            // A masked or blocking step outlasts a failed write, and must not run beside its next try.
            for fiber in earlier {
                fiber.ended().await;
            }
            // As a value, or an error that meets an interruption would be logged as unobserved.
            Ok(replay::attempt(link, code, rows).await)
        });
        let attempt = attempt.exit().map(|exit| report.send(exit)).named("durable run");
        let fiber = match &self.setting.runtime {
            Some(runtime) => runtime.spawn(attempt),
            None => fibrant::spawn(attempt),
        };
        run.attempt = Some(Attempt { number: id.number, mailbox, fiber: fiber.handle() });
    }
}

/// Tells the writer why an attempt ended early. It does so in `drop`, as a runtime that is shutting down
/// may never run the attempt, and those who wait for the run must not hang.
struct Report {
    id: AttemptId,
    queue: Queue,
    error: Option<Error>,
}

impl Report {
    fn send(mut self, exit: Exit<Result<(), Error>>) {
        self.error = match exit {
            Ok(result) => result.err(),
            Err(cause) if cause.is_interrupted_only() => Some(Error::closed()),
            Err(cause) => Some(Error::new(ErrorKind::Defect, cause)),
        };
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        if let Some(error) = self.error.take() {
            self.queue.push(Work::Stop(self.id, error));
        }
    }
}

impl Runs {
    fn is_current(&self, id: AttemptId) -> bool {
        let attempt = self.all.get(&id.run).and_then(|run| run.attempt.as_ref());
        attempt.is_some_and(|attempt| attempt.number == id.number)
    }

    fn apply(&self, work: &mut Work, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        match work {
            Work::Write(id, writes)
                if self.is_current(*id) && !transaction.finished.contains(&id.run) =>
            {
                writes.iter().try_for_each(|write| transaction.write(id.run, write))
            }
            Work::Write(..) | Work::Stop(..) => Ok(()),
            Work::Ask(question) => question.apply(transaction),
        }
    }

    /// The run, its caller, and so on. A caller's key is lower, which a damaged file cannot make loop.
    fn callers(&self, key: Key) -> impl Iterator<Item = Key> {
        let caller = |key: &Key| self.all.get(key)?.caller.filter(|caller| caller < key);
        std::iter::successors(Some(key), caller)
    }

    /// A run cannot finish while one that it has called is stopped, so its watchers hear of that too.
    fn watch(&mut self, key: Key, watcher: Watcher) {
        let below = self.stopped.iter().filter(|(run, _)| self.callers(**run).any(|up| up == key));
        if let Some((_, error)) = below.min_by_key(|(run, _)| **run) {
            _ = watcher.try_send(Err(error.clone()));
        } else if let Some(run) = self.all.get_mut(&key) {
            // Now and then, so that many watchers cost linear time.
            if run.watchers.len() == run.watchers.capacity() {
                run.watchers.retain(|watcher| !watcher.is_closed());
            }
            run.watchers.push(watcher);
        }
    }

    fn stop_attempt(&mut self, id: AttemptId, error: Error) {
        if self.is_current(id) {
            self.stop(id.run, error);
        }
    }

    fn stop(&mut self, key: Key, error: Error) {
        let Some(run) = self.all.get_mut(&key) else { return };
        let error = error.within(format_args!("run `{}` has stopped", run.id));
        let attempt = run.attempt.take();
        run.earlier.extend(attempt.as_ref().map(|attempt| attempt.fiber.clone()));
        self.end(attempt);
        for key in self.callers(key).collect::<Vec<_>>() {
            let watchers = self.all.get_mut(&key).map(|run| std::mem::take(&mut run.watchers));
            watchers.iter().flatten().for_each(|watcher| _ = watcher.try_send(Err(error.clone())));
        }
        self.stopped.insert(key, error);
    }

    fn end(&mut self, attempt: Option<Attempt>) {
        let Some(Attempt { fiber, .. }) = attempt.filter(|attempt| !attempt.fiber.is_done()) else {
            return;
        };
        fiber.interrupt();
        if self.ending.len() == self.ending.capacity() {
            self.ending.retain(|fiber| !fiber.is_done());
        }
        self.ending.push(fiber);
    }

    fn end_attempts(&mut self) -> Vec<FiberHandle> {
        let mut attempts: Vec<_> =
            self.all.values_mut().filter_map(|run| run.attempt.take()).collect();
        // Not in the map's order, so that a test runtime takes the same turns each time.
        attempts.sort_by_key(|attempt| attempt.number);
        attempts.into_iter().for_each(|attempt| self.end(Some(attempt)));
        std::mem::take(&mut self.ending)
    }
}

/// However the writer ends, nobody is left waiting for it.
impl Drop for Runs {
    fn drop(&mut self) {
        self.queue.abandon();
        let fibers = self.end_attempts();
        _ = self.closed.succeed(fibers.into());
    }
}
