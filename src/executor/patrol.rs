//! Finding the workers that are stuck in one poll.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::Pool;

/// How long a worker must stay in one poll to count as stuck.
pub(super) const STUCK_AFTER: Duration = Duration::from_millis(1);

/// One thread's last look at the workers.
pub(super) struct Patrol {
    when: Instant,
    polls: Vec<u64>,
}

impl Patrol {
    pub(super) fn new(pool: &Pool) -> Self {
        Self { when: Instant::now(), polls: vec![0; pool.shared.len()] }
    }

    /// The workers that have started no poll since the last look, if that was long enough ago. Idle
    /// ones are among them, but have nothing to be taken.
    pub(super) fn stuck_workers(&mut self, pool: &Pool) -> SmallVec<[usize; 8]> {
        if self.when.elapsed() < STUCK_AFTER {
            return SmallVec::new();
        }
        self.when = Instant::now();
        let is_stuck = |&worker: &usize| {
            let polls = pool.shared[worker].hot.polls.load(Ordering::Relaxed);
            std::mem::replace(&mut self.polls[worker], polls) == polls
        };
        (0..pool.shared.len()).filter(is_stuck).collect()
    }
}
