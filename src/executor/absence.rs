//! How long a worker stays out of the reactor with the work that it found there.
//!
//! Nobody takes its place meanwhile, since it is usually back soon. If its polls are long, a sleeper should.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The absence from which it pays to have a sleeper take over.
const LONG_ABSENCE: Duration = Duration::from_micros(100);
/// The mean length that its polls must also have. Many short ones are usually a batch of events, which
/// has woken a sleeper by itself. If not, events wait at most for the standby.
const LONG_POLL: Duration = Duration::from_micros(40);
/// One long absence may be a preemption. And once two threads share a socket's events, a write has to wake
/// the other, which on a busy virtual machine makes another absence long, and so on for good.
const LONG_IN_A_ROW: u8 = 3;

#[derive(Default)]
pub(super) struct Absence {
    /// When it began, and the polls that the worker had begun by then.
    start: Cell<Option<(Instant, u64)>>,
    long_in_a_row: Cell<u8>,
}

impl Absence {
    /// Call when the reactor has ended a sleep by giving the worker work.
    pub(super) fn begin(&self, polls: u64) {
        self.start.set(Some((Instant::now(), polls)));
    }

    /// Call when the worker goes to sleep.
    pub(super) fn end(&self, polls: u64) {
        if let Some((start, polls_then)) = self.start.take() {
            self.add(start.elapsed(), polls - polls_then);
        }
    }

    fn add(&self, length: Duration, polls: u64) {
        let is_long =
            length > LONG_ABSENCE && length.as_micros() > LONG_POLL.as_micros() * u128::from(polls);
        self.long_in_a_row.set(if is_long {
            self.long_in_a_row.get().saturating_add(1)
        } else {
            0
        });
    }

    pub(super) fn is_likely_long(&self) -> bool {
        self.long_in_a_row.get() >= LONG_IN_A_ROW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLI: Duration = Duration::from_millis(1);

    #[test]
    fn only_long_polls_in_a_row_call_for_a_sleeper() {
        let absence = Absence::default();
        for _ in 0..10 {
            absence.add(MILLI, 1);
            assert!(!absence.is_likely_long());
            absence.add(Duration::from_micros(10), 1);
        }
        (0..10).for_each(|_| absence.add(MILLI, 100));
        assert!(!absence.is_likely_long());
        (0..1000).for_each(|_| absence.add(MILLI, 1));
        assert!(absence.is_likely_long());
    }
}
