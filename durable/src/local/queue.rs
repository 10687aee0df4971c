//! The jobs that wait for the writer.

use std::future::poll_fn;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::database::{Database, Room, is_failure};
use super::transaction::{Key, Transaction, Write};
use crate::error::Error;
use crate::journal::Command;
use crate::lock::lock;

/// One attempt of one run. What an earlier attempt still sends is ignored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct AttemptId {
    pub(super) run: Key,
    pub(super) number: u64,
}

pub(crate) struct Job(pub(super) Work);

pub(super) enum Work {
    Write(AttemptId, Vec<Write>),
    Ask(Room, Box<dyn Question>),
    /// What SQLite does only outside a transaction.
    Between(Box<dyn FnOnce(&Database) + Send>),
    /// Begin no more steps, and after this long interrupt those that are left.
    Drain(Duration),
}

/// A request from outside. It may be applied several times, and the last one counts.
pub(super) trait Question: Send {
    /// Fails only if the transaction must be rolled back.
    fn apply(&mut self, transaction: &mut Transaction<'_>) -> Result<(), Error>;

    fn answer(self: Box<Self>, commit: Result<(), Error>);
}

struct Ask<T, F, G> {
    work: F,
    result: Option<Result<T, Error>>,
    then: G,
}

impl<T: Send, F, G> Question for Ask<T, F, G>
where
    F: Fn(&mut Transaction<'_>) -> Result<T, Error> + Send,
    G: FnOnce(Result<T, Error>) + Send,
{
    fn apply(&mut self, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        match self.result.insert((self.work)(transaction)) {
            Err(error) if is_failure(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn answer(self: Box<Self>, commit: Result<(), Error>) {
        let Self { result, then, .. } = *self;
        then(commit.and_then(|()| result.expect("what is committed was applied")));
    }
}

impl Work {
    /// Does `work`, and calls `then` with its result once that is on disk.
    pub(super) fn ask<T: Send + 'static>(
        room: Room,
        work: impl Fn(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
        then: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) -> Self {
        Self::Ask(room, Box::new(Ask { work, result: None, then }))
    }

    /// A step or a timer that is lost is asked for again by the replay. So neither waits for its
    /// command to be on disk, and a quick step costs one commit and not two.
    fn can_linger(&self) -> bool {
        let is_repeated = |write: &Write| {
            matches!(write, Write::Command(Command::Step { .. } | Command::Timer { .. }))
        };
        matches!(self, Self::Write(_, writes) if writes.iter().all(is_repeated))
    }
}

impl Job {
    /// Whether it is an attempt's, and so would be lost in a crash.
    pub(crate) fn is_write(&self) -> bool {
        matches!(self.0, Work::Write(..))
    }
}

#[derive(Clone, Default)]
pub(super) struct Queue(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    jobs: Vec<Job>,
    is_urgent: bool,
    is_closed: bool,
    /// The writer, if it is a fiber.
    waker: Option<Waker>,
}

impl Queue {
    /// Once the queue is closed the job is dropped, which tells whoever asked.
    pub(super) fn push(&self, work: Work) {
        let mut state = lock(&self.0.0);
        if state.is_closed {
            return drop(state);
        }
        let becomes_urgent = !work.can_linger() && !std::mem::replace(&mut state.is_urgent, true);
        state.jobs.push(Job(work));
        let waker = state.waker.take();
        drop(state);
        if becomes_urgent {
            self.0.1.notify_one();
        }
        waker.into_iter().for_each(Waker::wake);
    }

    /// Refuses further jobs. The writer still does those that are queued.
    pub(super) fn close(&self) {
        let mut state = lock(&self.0.0);
        state.is_closed = true;
        let waker = state.waker.take();
        drop(state);
        self.0.1.notify_one();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Closes, and drops what is queued.
    pub(super) fn abandon(&self) {
        self.close();
        let _jobs = std::mem::take(&mut lock(&self.0.0).jobs);
    }

    /// Blocks until a job is urgent or `limit` has passed, and gives all that are queued. `None` once the
    /// queue is closed and empty.
    pub(super) fn take_blocking(&self, limit: Duration) -> Option<Vec<Job>> {
        let (state, changed) = &*self.0;
        let can_wait = |state: &mut State| !state.is_urgent && !state.is_closed;
        let waited = changed.wait_timeout_while(lock(state), limit, can_wait);
        match waited.unwrap_or_else(PoisonError::into_inner).0.take() {
            Poll::Ready(jobs) => jobs,
            Poll::Pending => Some(Vec::new()),
        }
    }

    /// [`take_blocking`](Self::take_blocking) for a fiber. No job lingers.
    pub(super) async fn take(&self) -> Option<Vec<Job>> {
        poll_fn(|cx| {
            let mut state = lock(&self.0.0);
            let jobs = state.take();
            state.waker = jobs.is_pending().then(|| cx.waker().clone());
            jobs
        })
        .await
    }
}

impl State {
    fn take(&mut self) -> Poll<Option<Vec<Job>>> {
        self.is_urgent = false;
        match (self.jobs.is_empty(), self.is_closed) {
            (false, _) => Poll::Ready(Some(std::mem::take(&mut self.jobs))),
            (true, true) => Poll::Ready(None),
            (true, false) => Poll::Pending,
        }
    }
}
