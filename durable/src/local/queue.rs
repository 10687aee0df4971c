//! The jobs that wait for the writer.

use std::future::poll_fn;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use fibrant::channel::{self, Sender};

use super::transaction::{Key, Transaction, Write};
use crate::error::{Error, ErrorKind};
use crate::journal::Command;
use crate::lock::lock;

/// How long a job that nobody waits for may stay queued, in the hope of sharing a commit.
const LINGER: Duration = Duration::from_millis(20);

/// One attempt of one run. What an earlier attempt still sends is ignored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct AttemptId {
    pub(super) run: Key,
    pub(super) number: u64,
}

pub(crate) struct Job(pub(super) Work);

pub(super) enum Work {
    Write(AttemptId, Vec<Write>),
    Stop(AttemptId, Error),
    Ask(Box<dyn Question>),
}

/// A request from outside. It may be applied several times, and the last one counts.
pub(super) trait Question: Send {
    /// Fails only if the transaction must be rolled back.
    fn apply(&mut self, transaction: &mut Transaction<'_>) -> Result<(), Error>;

    fn answer(self: Box<Self>, commit: Result<(), Error>);
}

struct Ask<T, F> {
    work: F,
    result: Option<Result<T, Error>>,
    reply: Sender<Result<T, Error>>,
}

impl<T: Send, F: Fn(&mut Transaction<'_>) -> Result<T, Error> + Send> Question for Ask<T, F> {
    fn apply(&mut self, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        use ErrorKind::{Damaged, DiskFull, Foreign, Io, Locked};
        match self.result.insert((self.work)(transaction)) {
            Err(error) if matches!(error.kind(), Damaged | DiskFull | Foreign | Io | Locked) => {
                Err(error.clone())
            }
            _ => Ok(()),
        }
    }

    fn answer(self: Box<Self>, commit: Result<(), Error>) {
        let Self { result, reply, .. } = *self;
        // Whoever asked may have stopped waiting.
        _ = reply.try_send(commit.and_then(|()| result.expect("what is committed was applied")));
    }
}

impl Job {
    /// Whether it is an attempt's, and so would be lost in a crash.
    pub(crate) fn is_write(&self) -> bool {
        matches!(self.0, Work::Write(..))
    }

    /// A step or a timer that is lost is asked for again by the replay. So neither waits for its
    /// command to be on disk, and a quick step costs one commit and not two.
    fn can_linger(&self) -> bool {
        let is_repeated = |write: &Write| {
            matches!(write, Write::Command(Command::Step { .. } | Command::Timer { .. }))
        };
        matches!(&self.0, Work::Write(_, writes) if writes.iter().all(is_repeated))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Queue(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    jobs: Vec<Job>,
    is_urgent: bool,
    is_closed: bool,
    /// Whether the writer's thread sleeps with no time limit.
    is_idle: bool,
    /// The writer, if it is a fiber.
    waker: Option<Waker>,
}

impl Queue {
    /// Once the queue is closed the job is dropped, which tells whoever asked.
    pub(super) fn push(&self, work: Work) {
        let (job, mut state) = (Job(work), lock(&self.0.0));
        if state.is_closed {
            return drop(state);
        }
        let becomes_urgent = !job.can_linger() && !std::mem::replace(&mut state.is_urgent, true);
        let must_notify = std::mem::take(&mut state.is_idle) || becomes_urgent;
        state.jobs.push(job);
        let waker = state.waker.take();
        drop(state);
        if must_notify {
            self.0.1.notify_one();
        }
        waker.into_iter().for_each(Waker::wake);
    }

    /// Has the writer do `work`, and gives its result once that is on disk. It is queued at once.
    pub(crate) fn ask<T, F>(&self, work: F) -> impl Future<Output = Result<T, Error>> + use<T, F>
    where
        T: Send + 'static,
        F: Fn(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    {
        let (reply, answer) = channel::bounded(1);
        self.push(Work::Ask(Box::new(Ask { work, result: None, reply })));
        async move { answer.recv().await.unwrap_or_else(|| Err(Error::closed())) }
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

    /// Blocks until there are jobs to commit. `None` once the queue is closed and empty.
    pub(super) fn take_blocking(&self) -> Option<Vec<Job>> {
        let (state, changed) = &*self.0;
        let mut state = lock(state);
        loop {
            // Also when there is no job, so that a step that follows a commit need not wake this thread.
            let can_wait = |state: &mut State| !state.is_urgent && !state.is_closed;
            let waited = changed.wait_timeout_while(state, LINGER, can_wait);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if let Poll::Ready(jobs) = state.take() {
                return jobs;
            }
            state.is_idle = true;
            let waited = changed.wait_while(state, |state| state.is_idle && !state.is_closed);
            state = waited.unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// [`take_blocking`](Self::take_blocking) for a fiber. No job lingers.
    pub(crate) async fn take(&self) -> Option<Vec<Job>> {
        // Lets an interruption in, and the other fibers run, however busy the queue is.
        fibrant::yield_now().await;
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
