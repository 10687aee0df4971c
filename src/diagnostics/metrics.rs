use std::fmt;

use crate::executor::Pool;
use crate::fiber::RuntimeShared;

/// A snapshot of a runtime's counters. They are read one by one while the runtime goes on, without
/// visiting the fibers.
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// let runtime = Runtime::new()?;
/// runtime.block_on(Effect::for_each_par(0..10, Effect::<_>::succeed)).unwrap();
/// assert_eq!(runtime.metrics().forked, 11);
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "RuntimeMetrics")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Metrics {
    /// Fibers that have not ended.
    pub alive: u64,
    /// Fibers ever started.
    pub forked: u64,
    /// Fibers that ended with an error or a defect.
    pub failed: u64,
    /// Fibers that ended by interruption, with nothing else wrong.
    pub interrupted: u64,
    /// Timers that are set.
    pub timers: usize,
    /// Threads in the blocking pool.
    pub blocking_threads: usize,
    /// Blocking jobs that are queued or running.
    pub blocking_jobs: usize,
    /// Fibers in the queue that the workers share.
    pub shared_queue: usize,
    /// Each worker of the bundled executor. On another executor it is empty.
    pub workers: Vec<WorkerMetrics>,
}

/// The counters of one worker.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct WorkerMetrics {
    /// Fibers in its queue, besides one that it may have set aside to run next.
    pub queued: usize,
    /// Times that it has polled a fiber.
    pub polls: u64,
    /// Times that it has taken fibers from another worker's queue.
    pub steals: u64,
    /// Times that it has gone to sleep.
    pub parks: u64,
}

impl Metrics {
    pub(crate) fn of(shared: &RuntimeShared, pool: Option<&Pool>) -> Self {
        let (totals, blocking) = (shared.totals(), shared.blocking.stats());
        let workers = pool.into_iter().flat_map(Pool::workers).map(|worker| WorkerMetrics {
            queued: worker.queued,
            polls: worker.polls,
            steals: worker.steals,
            parks: worker.parks,
        });
        Self {
            alive: totals.forked - totals.succeeded - totals.failed - totals.interrupted,
            forked: totals.forked,
            failed: totals.failed,
            interrupted: totals.interrupted,
            timers: shared.clock.pending_timers(),
            blocking_threads: blocking.threads,
            blocking_jobs: blocking.unfinished,
            shared_queue: pool.map_or(0, Pool::injected),
            workers: workers.collect(),
        }
    }
}

/// One line, for a log.
impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { alive, forked, failed, interrupted, timers, blocking_jobs, .. } = self;
        let sum = |count: fn(&WorkerMetrics) -> u64| self.workers.iter().map(count).sum::<u64>();
        let queued = self.shared_queue as u64 + sum(|worker| worker.queued as u64);
        let (steals, parks) = (sum(|worker| worker.steals), sum(|worker| worker.parks));
        write!(
            f,
            "alive={alive} forked={forked} failed={failed} interrupted={interrupted} queued={queued} \
             timers={timers} blocking={blocking_jobs} steals={steals} parks={parks}"
        )
    }
}
