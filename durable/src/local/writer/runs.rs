//! The runs that have not finished, and what a commit does to them.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fibrant::FiberHandle;
use fibrant::sync::Promise;

use super::admission::Admission;
use super::attempt::{Attempt, Launcher};
use super::suspects::Suspects;
use crate::error::{Error, ErrorKind};
use crate::info::{RunInfo, RunState, time_of};
use crate::journal::Outcome;
use crate::local::database::Room;
use crate::local::mailbox::{Mailbox, Phase};
use crate::local::queue::{AttemptId, Work};
use crate::local::starts::Caution;
use crate::local::transaction::{
    Company, Consequence, Crashes, Header, Key, Launch, Owner, Watcher, Write,
};
use crate::trace;
use crate::workflows::Workflows;

thread_local! {
    /// Whether this thread is a writer that is calling `on_stopped`.
    pub(in crate::local) static IS_IN_HOOK: Cell<bool> = const { Cell::new(false) };
}

/// Completed once the database is closed, with the fibers that may still be ending.
pub(in crate::local) type Closed = Promise<Arc<[FiberHandle]>>;

pub(super) struct Runs {
    pub(super) launcher: Launcher,
    pub(super) suspects: Suspects,
    /// What must be committed before any request of this batch is answered.
    pub(super) follow_ups: Vec<Work>,
    all: HashMap<Key, Unfinished>,
    /// Those that are stopped, and why.
    stopped: HashMap<Key, Error>,
    /// The writes that have failed, and all of the same attempt that came after them, to be tried again.
    /// The attempt lives on meanwhile, so no step runs twice for a failure of the disk.
    unwritten: BTreeMap<Key, Vec<Write>>,
    admission: Admission,
    phase: Phase,
    /// How many attempts there have been, and how many there are.
    numbers: u64,
    attempts: usize,
    /// Attempts that have been told to end, and may not have.
    ending: Vec<FiberHandle>,
    closed: Closed,
}

struct Unfinished {
    header: Header,
    /// Of the attempt, from when its launch is asked for.
    number: Option<u64>,
    attempt: Option<Attempt>,
    watchers: Vec<Watcher>,
}

impl Runs {
    pub(super) fn new(launcher: Launcher, closed: Closed) -> Self {
        Self {
            admission: Admission::new(&launcher.workflows.max_runs),
            launcher,
            suspects: Suspects::default(),
            follow_ups: Vec::new(),
            all: HashMap::new(),
            stopped: HashMap::new(),
            unwritten: BTreeMap::new(),
            phase: Phase::Running,
            numbers: 0,
            attempts: 0,
            ending: Vec::new(),
            closed,
        }
    }

    /// Takes on what the file holds. No run may have an attempt.
    pub(super) fn recover(&mut self, headers: Vec<Header>, crashes: Vec<Crashes>) {
        self.admission = Admission::new(&self.launcher.workflows.max_runs);
        let begun = headers.iter().filter(|run| !run.is_queued);
        begun.for_each(|run| self.admission.add_begun(&run.workflow));
        for header in headers {
            let (key, has_begun) = (header.key, !header.is_queued);
            self.add(header);
            if has_begun {
                self.ask_for_launch(key);
            }
        }
        let crashes = crashes.into_iter().filter(|crashes| self.all.contains_key(&crashes.run));
        self.suspects = Suspects::new(crashes, fibrant::now());
    }

    pub(super) fn is_current(&self, id: AttemptId) -> bool {
        self.all.get(&id.run).is_some_and(|run| run.number == Some(id.number))
    }

    pub(super) fn follow(&mut self, consequence: Consequence) {
        match consequence {
            Consequence::Created(header) => self.add(header),
            Consequence::Launch(key, launch) => self.launch(key, launch),
            Consequence::Deliver(key, position, event) => {
                if let Some(mailbox) = self.mailbox_of(key) {
                    mailbox.push(position, event);
                }
            }
            Consequence::Counted(key) => {
                self.mailbox_of(key).into_iter().for_each(Mailbox::set_counted)
            }
            Consequence::Progress(key) => self.suspects.clear(key),
            Consequence::Stopped(key, error) => self.stop(key, error),
            Consequence::Resume(key) => self.resume(key),
            Consequence::Mended(key) => _ = self.stopped.remove(&key),
            Consequence::Watch(key, watcher) => self.watch(key, watcher),
            Consequence::Finished(key, outcome) => self.finish(key, &outcome),
        }
    }

    fn add(&mut self, header: Header) {
        let Header { key, is_queued, .. } = header;
        let watchers = self.all.remove(&key).map_or_else(Vec::new, |run| run.watchers);
        self.all.insert(key, Unfinished { header, number: None, attempt: None, watchers });
        let workflow_of = |key| &*self.all[&key].header.workflow;
        let callers = callers(&self.all, key).skip(1).map(workflow_of);
        let must_not_wait = self.admission.note_call(callers, workflow_of(key));
        if is_queued && self.admission.add(workflow_of(key), key, must_not_wait) {
            self.ask_for_launch(key);
        }
    }

    fn next_attempt(&mut self, key: Key) -> Option<AttemptId> {
        let number = self.all.get_mut(&key)?.number.get_or_insert_with(|| {
            self.numbers += 1;
            self.numbers
        });
        Some(AttemptId { run: key, number: *number })
    }

    fn ask_for_launch(&mut self, key: Key) {
        if self.phase == Phase::Running {
            let id = self.next_attempt(key);
            self.follow_ups.extend(id.map(|id| Work::Write(id, vec![Write::Launch])));
        }
    }

    fn launch(&mut self, key: Key, launch: Launch) {
        let Some((id, run)) = self.next_attempt(key).zip(self.all.get_mut(&key)) else { return };
        // A run's first steps are not counted, as that would cost each run a commit.
        let caution = match launch.crashes {
            Some(crashes) if crashes.is_fatal() => Caution::Refuse,
            Some(crashes) if crashes.is_suspect() => Caution::Suspect,
            _ if launch.is_first && !self.suspects.is_any_alone() => Caution::None,
            _ => Caution::Count,
        };
        let attempt = self.launcher.launch(id, &run.header, launch, caution, self.phase);
        run.attempt = Some(attempt);
        self.attempts += 1;
    }

    fn resume(&mut self, key: Key) {
        if self.unwritten.contains_key(&key) {
            // They stay where they are until their turn, or a later write of this batch could pass them.
            let id = self.next_attempt(key);
            self.follow_ups.extend(id.map(|id| Work::Write(id, Vec::new())));
        } else if self.all.get(&key).is_some_and(|run| run.number.is_none())
            && self.stopped.remove(&key).is_some()
        {
            self.ask_for_launch(key);
        }
    }

    /// A run cannot finish while one that it has called is stopped, so its watchers hear of that too.
    fn watch(&mut self, key: Key, watcher: Watcher) {
        let below =
            self.stopped.iter().filter(|(run, _)| callers(&self.all, **run).any(|up| up == key));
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

    fn finish(&mut self, key: Key, outcome: &Outcome) {
        self.mailbox_of(key).into_iter().for_each(|mailbox| mailbox.settle_signals(false));
        self.end_attempt(key);
        self.stopped.remove(&key);
        let Some(run) = self.all.remove(&key) else { return };
        run.watchers.iter().for_each(|watcher| _ = watcher.try_send(Ok(outcome.clone())));
        if let Some(next) = self.admission.remove(&run.header.workflow, key) {
            self.ask_for_launch(next);
        }
    }

    fn stop(&mut self, key: Key, error: Error) {
        let has_missed_cancel = self.mailbox_of(key).is_some_and(Mailbox::has_unread_cancel);
        self.end_attempt(key);
        match error.kind() {
            // It goes on when the file is next opened.
            ErrorKind::Closed if self.phase != Phase::Running => {}
            // The cancel ends the step that has panicked, as it would have a moment later.
            ErrorKind::Defect if has_missed_cancel => self.ask_for_launch(key),
            _ => self.report(key, error),
        }
    }

    fn report(&mut self, key: Key, error: Error) {
        let Some(Unfinished { header, .. }) = self.all.get(&key) else { return };
        let error = match (error.kind(), &self.launcher.workflows.on_stopped) {
            // The runtime has shut down, which is no failure of the run.
            (ErrorKind::Closed, _) => error.within(format_args!("run `{}` has stopped", header.id)),
            (_, None) => {
                trace::log(&error);
                error
            }
            (_, Some(hook)) => {
                let info = self.describe_stop(header, error.clone());
                IS_IN_HOOK.set(true);
                // The panic has been printed. The stop must be too.
                catch_unwind(AssertUnwindSafe(|| hook(&info)))
                    .unwrap_or_else(|_| trace::log(&error));
                IS_IN_HOOK.set(false);
                error
            }
        };
        for key in callers(&self.all, key).collect::<Vec<_>>() {
            let watchers = self.all.get_mut(&key).map(|run| std::mem::take(&mut run.watchers));
            watchers.iter().flatten().for_each(|watcher| _ = watcher.try_send(Err(error.clone())));
        }
        self.stopped.insert(key, error);
    }

    fn describe_stop(&self, header: &Header, error: Error) -> RunInfo {
        RunInfo {
            id: header.id.clone(),
            workflow: header.workflow.clone(),
            version: header.version,
            caller: header.caller.and_then(|(key, _)| Some(self.all.get(&key)?.header.id.clone())),
            state: RunState::Stopped,
            can_skip_signal: error.signal.is_some(),
            error: Some(error),
            started_at: time_of(header.started_at),
            finished_at: None,
        }
    }

    /// Gives `writes` back, unless they must wait behind some that have failed. For no writes, it gives
    /// those that have failed.
    pub(super) fn unless_behind(&mut self, key: Key, writes: Vec<Write>) -> Option<Vec<Write>> {
        if writes.is_empty() {
            return self.unwritten.remove(&key);
        }
        let Some(earlier) = self.unwritten.get_mut(&key) else { return Some(writes) };
        earlier.extend(writes);
        None
    }

    /// Keeps writes that have failed. Nothing later of the attempt may be written before them, or the
    /// journal would have a gap.
    pub(super) fn keep_unwritten(&mut self, key: Key, mut writes: Vec<Write>, error: Error) {
        let error = error.within(format_args!("run `{}` has stopped", self.all[&key].header.id));
        if !self.stopped.contains_key(&key) {
            writes.insert(0, Write::Mend);
            self.report(key, error.clone());
            // For clients, if even that much fits.
            self.follow_ups.push(Work::ask(Room::Free, move |it| it.note_stop(key, &error), drop));
        }
        if self.phase == Phase::Closing {
            self.end_attempt(key);
        } else {
            self.unwritten.insert(key, writes);
        }
    }

    pub(super) fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub(super) fn retry_unwritten(&mut self) {
        self.unwritten
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|key| self.resume(key));
    }

    pub(super) fn report_spinning(&self, key: Key, how: impl std::fmt::Display) {
        let Some(Unfinished { header, attempt: Some(attempt), .. }) = self.all.get(&key) else {
            return;
        };
        trace::log(format_args!("run `{}` of `{}` {how}", header.id, header.workflow));
        // Or whoever signals it would hang too.
        attempt.mailbox.settle_signals(true);
    }

    pub(super) fn enter(&mut self, phase: Phase) {
        if phase <= self.phase {
            return;
        }
        self.phase = phase;
        self.with_attempts()
            .iter()
            .filter_map(|key| self.mailbox_of(*key))
            .for_each(|it| it.set_phase(phase));
        self.retry_unwritten();
    }

    /// Whether the engine is closing, and has nothing left to wait for.
    pub(super) fn is_drained(&self) -> bool {
        self.phase != Phase::Running && self.attempts == 0
    }

    /// Not in the map's order, so that a test runtime takes the same turns each time.
    fn with_attempts(&self) -> Vec<Key> {
        let mut runs: Vec<_> = self.all.values().filter(|run| run.attempt.is_some()).collect();
        runs.sort_by_key(|run| run.number);
        runs.iter().map(|run| run.header.key).collect()
    }

    fn end_attempt(&mut self, key: Key) {
        self.suspects.clear(key);
        self.unwritten.remove(&key);
        let Some(run) = self.all.get_mut(&key) else { return };
        run.number = None;
        let Some(Attempt { fiber, mailbox }) = run.attempt.take() else { return };
        self.attempts -= 1;
        mailbox.settle_signals(true);
        if !fiber.is_done() {
            fiber.interrupt();
            if self.ending.len() == self.ending.capacity() {
                self.ending.retain(|fiber| !fiber.is_done());
            }
            self.ending.push(fiber);
        }
    }

    /// Ends every attempt where it stands, as a crash would. Gives their fibers, to be waited for.
    pub(super) fn end_attempts(&mut self) -> Vec<FiberHandle> {
        self.with_attempts().into_iter().for_each(|key| self.end_attempt(key));
        std::mem::take(&mut self.ending)
    }
}

/// The run, its caller, and so on. A caller's key is lower, which a damaged file cannot make loop.
fn callers(all: &HashMap<Key, Unfinished>, key: Key) -> impl Iterator<Item = Key> {
    let caller = |key: &Key| {
        let (caller, _) = all.get(key)?.header.caller?;
        (caller < *key && all.contains_key(&caller)).then_some(caller)
    };
    std::iter::successors(Some(key), caller)
}

impl Owner for Runs {
    fn workflows(&self) -> &Workflows {
        &self.launcher.workflows
    }

    fn stop_of(&self, key: Key) -> Option<Error> {
        self.stopped.get(&key).cloned()
    }

    fn mailbox_of(&self, key: Key) -> Option<&Mailbox> {
        self.all.get(&key)?.attempt.as_ref().map(|attempt| &attempt.mailbox)
    }

    fn must_queue(&self, workflow: &str) -> bool {
        self.phase != Phase::Running || self.admission.is_limited(workflow)
    }

    fn company_of(&self, key: Key) -> Company {
        self.suspects.company_of(key)
    }
}

/// However the writer ends, nobody is left waiting for it.
impl Drop for Runs {
    fn drop(&mut self) {
        self.launcher.queue.abandon();
        let fibers = self.end_attempts();
        _ = self.closed.succeed(fibers.into());
    }
}
