//! The timeouts that one machine is inside. They share one timer, set only if the machine waits.

use std::time::Duration;

use smallvec::SmallVec;

use super::Run;
use crate::cause::{Interruption, Origin};
use crate::time::{NEVER, Ticks, Timer, ticks_after, ticks_now};
use crate::turn;

/// How far past a deadline work that never waits may run on. Without some slack, a very short limit
/// would stop its body before the body had tried anything.
const SLACK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Deadlines {
    /// Outermost first.
    entries: SmallVec<[Entry; 1]>,
    timer: Timer,
    armed_for: Ticks,
}

struct Entry {
    deadline: Ticks,
    why: Interruption,
    expired: bool,
    /// Of this entry and those outside it, so that no question needs a scan.
    summary: Summary,
}

#[derive(Clone, Copy)]
struct Summary {
    earliest_pending: Ticks,
    innermost_expired: Option<usize>,
}

impl Deadlines {
    fn summary_below(&self, len: usize) -> Summary {
        let none = Summary { earliest_pending: NEVER, innermost_expired: None };
        self.entries[..len].last().map_or(none, |entry| entry.summary)
    }

    fn summary(&self) -> Summary {
        self.summary_below(self.entries.len())
    }

    fn push(&mut self, deadline: Ticks, why: Interruption) {
        let mut summary = self.summary();
        summary.earliest_pending = summary.earliest_pending.min(deadline);
        self.entries.push(Entry { deadline, why, expired: false, summary });
    }

    fn expire(&mut self, now: Ticks) {
        let first = self.entries.partition_point(|entry| entry.summary.earliest_pending > now);
        let mut summary = self.summary_below(first);
        for (index, entry) in self.entries.iter_mut().enumerate().skip(first) {
            entry.expired |= entry.deadline <= now;
            if entry.expired {
                summary.innermost_expired = Some(index);
            } else {
                summary.earliest_pending = summary.earliest_pending.min(entry.deadline);
            }
            entry.summary = summary;
        }
    }

    fn cancel_stale_timer(&mut self) {
        if self.armed_for != self.summary().earliest_pending {
            self.timer.cancel();
        }
    }
}

impl Run<'_, '_> {
    /// Starts a region that is interrupted after `limit`, whatever mask is on outside it.
    pub(crate) fn enter_deadline(&mut self, limit: Duration) {
        let strand = self.fiber.strand.get().deeper();
        self.fiber.strand.set(strand);
        let why = Interruption::new(Origin::Timeout, self.site).at_depth(strand.depth);
        self.machine.deadlines.get_or_insert_default().push(ticks_after(ticks_now(), limit), why);
        self.fiber.just_read_clock.set(true);
        self.publish_deadlines();
    }

    /// Ends the innermost such region, and gives its interruption if it expired.
    pub(crate) fn leave_deadline(&mut self) -> Option<Interruption> {
        self.fiber.strand.set(self.fiber.strand.get().shallower());
        let deadlines = self.machine.deadlines.as_mut()?;
        let entry = deadlines.entries.pop()?;
        deadlines.cancel_stale_timer();
        self.publish_deadlines();
        entry.expired.then_some(entry.why)
    }

    /// Shows this machine's timeouts to everything that runs inside them.
    pub(super) fn publish_deadlines(&self) {
        let Some(deadlines) = &self.machine.deadlines else { return };
        let summary = deadlines.summary();
        let expired = summary.innermost_expired.map(|index| deadlines.entries[index].why);
        self.fiber.stop.set(expired.or(self.outer.0));
        self.fiber.deadline.set(ticks_after(summary.earliest_pending, SLACK).min(self.outer.1));
    }

    /// Before waiting: sets the timer, or says that a timeout has just expired.
    #[inline]
    pub(super) fn expire_deadlines(&mut self) -> bool {
        let Some(deadlines) = &mut self.machine.deadlines else { return false };
        let earliest = deadlines.summary().earliest_pending;
        if earliest == NEVER {
            return false;
        }
        let now = ticks_now();
        if now < earliest {
            deadlines.cancel_stale_timer();
            deadlines.armed_for = earliest;
            deadlines.timer.arm(earliest, self.cx.waker());
            turn::note_waker(self.cx.waker(), true);
            return false;
        }
        deadlines.expire(now);
        deadlines.timer.cancel();
        self.publish_deadlines();
        true
    }
}
