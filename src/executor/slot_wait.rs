//! How long tasks wait in a worker's slot.
//!
//! The slot pays when a task wakes another and then waits. When it goes on computing instead, the
//! other is better off on an idle worker. Only the past can tell the two apart, so a sample of the
//! waits is timed.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// One wait in so many is timed. A prime, so as not to fall in step with a program's own cycle.
const SAMPLE_INTERVAL: u32 = 13;
/// The same while the mean is below `SHORT_NANOS`, where reading the clock would be a real part of a poll.
const RARE_SAMPLE_INTERVAL: u32 = 53;
const SHORT_NANOS: u32 = 500;
/// The mean wait from which waking another worker pays.
const LONG_NANOS: u32 = 4000;
/// The most that a sample counts for, so that one preemption does not make the mean long.
const LONGEST_SAMPLE: Duration = Duration::from_nanos(6 * LONG_NANOS as u64);
/// Each sample makes up one part in so many of the mean.
const SMOOTHING: u32 = 8;

#[derive(Default)]
pub(super) struct SlotWait {
    until_sample: Cell<u32>,
    started: Cell<Option<Instant>>,
    mean_nanos: Cell<u32>,
}

impl SlotWait {
    /// Call when a task is due for the slot, whether or not it is put there.
    #[inline]
    pub(super) fn start(&self) {
        match self.until_sample.get().checked_sub(1) {
            Some(left) => self.until_sample.set(left),
            None => self.start_sample(),
        }
    }

    #[cold]
    fn start_sample(&self) {
        self.until_sample.set(SAMPLE_INTERVAL - 1);
        self.started.set(Some(Instant::now()));
    }

    /// Call when the slot's turn has come.
    #[inline]
    pub(super) fn stop(&self) {
        if let Some(started) = self.started.get() {
            self.started.set(None);
            self.add(started.elapsed());
        }
    }

    /// Runs `wake` off the clock. A mean that included it would stay long because it is long.
    #[cold]
    pub(super) fn leave_out(&self, wake: impl FnOnce()) {
        let waited = self.started.get().map(|started| started.elapsed());
        wake();
        if let Some(waited) = waited {
            self.started.set(Instant::now().checked_sub(waited));
        }
    }

    fn add(&self, wait: Duration) {
        let nanos = wait.min(LONGEST_SAMPLE).subsec_nanos();
        self.mean_nanos.set((self.mean_nanos.get() * (SMOOTHING - 1) + nanos) / SMOOTHING);
        if self.mean_nanos.get() < SHORT_NANOS {
            self.until_sample.set(RARE_SAMPLE_INTERVAL - 1);
        }
    }

    #[inline]
    pub(super) fn is_long(&self) -> bool {
        self.mean_nanos.get() >= LONG_NANOS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_change_of_work_but_not_one_outlier() {
        let wait = SlotWait::default();
        wait.add(Duration::from_secs(1));
        assert!(!wait.is_long());
        wait.add(Duration::from_millis(1));
        assert!(wait.is_long());
        (0..SMOOTHING).for_each(|_| wait.add(Duration::from_nanos(100)));
        assert!(!wait.is_long());
    }
}
