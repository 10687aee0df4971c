//! Threads for closures that block. They start on demand, up to a limit, and end when long idle.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::threads::{ThreadOptions, Threads};
use crate::support::unwind;

type Closure = Box<dyn FnOnce() + Send>;

pub(crate) struct BlockingPool {
    limit: usize,
    keep_alive: Duration,
    options: ThreadOptions,
    state: Mutex<State>,
    has_work: Condvar,
    job_ended: Condvar,
    threads: Threads,
}

#[derive(Default)]
struct State {
    /// By order of submission, so that any job can be taken out.
    queue: BTreeMap<u64, Closure>,
    threads: usize,
    running: usize,
    submitted: u64,
    closed: bool,
}

impl State {
    fn unfinished(&self) -> usize {
        self.running + self.queue.len()
    }
}

/// A blocking pool's counts at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BlockingStats {
    pub(crate) threads: usize,
    pub(crate) unfinished: usize,
    pub(crate) submitted: u64,
}

/// A job that was given to a pool.
pub(crate) struct Submitted {
    pool: Arc<BlockingPool>,
    key: u64,
}

impl Submitted {
    /// Takes the job out of the queue, unless a thread has taken it to run.
    pub(crate) fn withdraw(self) -> Option<Closure> {
        let job = self.pool.lock().queue.remove(&self.key)?;
        self.pool.job_ended.notify_all();
        Some(job)
    }
}

impl BlockingPool {
    pub(crate) fn new(limit: usize, keep_alive: Duration, options: ThreadOptions) -> Arc<Self> {
        Arc::new(Self {
            limit,
            keep_alive,
            options,
            state: Mutex::default(),
            has_work: Condvar::new(),
            job_ended: Condvar::new(),
            threads: Threads::default(),
        })
    }

    /// Queues `job`. It fails only if the pool has no thread and cannot start one.
    pub(crate) fn submit(self: &Arc<Self>, job: Closure) -> io::Result<Submitted> {
        let mut state = self.lock();
        if state.unfinished() >= state.threads && state.threads < self.limit {
            let pool = Arc::clone(self);
            match self.threads.spawn(&self.options, "blocking", move || pool.work()) {
                Ok(()) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        let key = state.submitted;
        state.queue.insert(key, job);
        state.submitted += 1;
        drop(state);
        self.has_work.notify_one();
        Ok(Submitted { pool: Arc::clone(self), key })
    }

    pub(crate) fn stats(&self) -> BlockingStats {
        let state = self.lock();
        BlockingStats {
            threads: state.threads,
            unfinished: state.unfinished(),
            submitted: state.submitted,
        }
    }

    /// Waits up to `limit` for the number of unfinished jobs to fall to `count`.
    pub(crate) fn wait_until_unfinished(&self, count: usize, limit: Duration) {
        drop(
            self.job_ended
                .wait_timeout_while(self.lock(), limit, |state| state.unfinished() > count),
        );
    }

    pub(crate) fn has_threads(&self) -> bool {
        self.threads.any_running()
    }

    pub(crate) fn owns_current_thread(&self) -> bool {
        self.threads.include_current()
    }

    /// Has each thread end as soon as it has no work, and joins those that do so by `deadline`.
    pub(crate) fn close(&self, deadline: Instant) {
        self.lock().closed = true;
        self.has_work.notify_all();
        self.threads.join(deadline);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        let mut state = self.lock();
        loop {
            let is_idle = |state: &mut State| state.queue.is_empty() && !state.closed;
            let waited = self.has_work.wait_timeout_while(state, self.keep_alive, is_idle);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            let Some((_, job)) = state.queue.pop_first() else { break };
            state.running += 1;
            drop(state);
            unwind::contain(job);
            state = self.lock();
            state.running -= 1;
            self.job_ended.notify_all();
        }
        state.threads -= 1;
    }
}
