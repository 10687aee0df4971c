//! The timeouts and scopes that one effect is inside, each of which can ask its body to stop.
//!
//! A scope is a timeout that has no deadline. They share one timer, set only if the effect waits.

use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Current, Link, LinkListener, Stop, note_cancellation};
use crate::cause::Interruption;
use crate::time::{Instant, NEVER, Ticks, Timer, start_of_wait, ticks_after, ticks_now};
use crate::turn;

/// How far past a deadline work that never waits may run on. Without some slack, a very short limit
/// would stop its body before the body had tried anything.
const SLACK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Deadlines {
    /// Outermost first.
    entries: SmallVec<[Entry; 1]>,
    timer: Timer,
    armed_for: Ticks,
    /// Present once any of the scopes has had fibers.
    links: Option<LinkListener>,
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

    fn expire(&mut self, now: Ticks) {
        let first = self.entries.partition_point(|entry| entry.summary.earliest_pending > now);
        self.expire_from(first, now);
    }

    fn expire_from(&mut self, first: usize, now: Ticks) {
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

/// Each timeout has a level of its own, counted up from that of its effect.
impl Deadlines {
    pub(crate) fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    /// Starts a timeout that makes the request `why` at `deadline`.
    pub(crate) fn enter(&mut self, deadline: Ticks, why: Interruption) {
        let mut summary = self.summary();
        summary.earliest_pending = summary.earliest_pending.min(deadline);
        self.entries.push(Entry { deadline, why, expired: false, summary });
    }

    /// Ends the innermost timeout, and gives its request if it expired.
    pub(crate) fn leave(&mut self) -> Option<Interruption> {
        let entry = self.entries.pop()?;
        self.cancel_stale_timer();
        entry.expired.then_some(entry.why)
    }

    /// Shows the timeouts of an effect at `level` to the code inside them, beside what is `outer`.
    pub(crate) fn publish(&self, fiber: &Current, level: u32, outer: (Option<Stop>, Ticks)) {
        let summary = self.summary();
        let expired = summary
            .innermost_expired
            .map(|index| Stop::new(self.entries[index].why, level + index as u32 + 1, outer.0));
        fiber.stop.set(expired.or(outer.0));
        fiber.deadline.set(ticks_after(summary.earliest_pending, SLACK).min(outer.1));
    }

    /// Has the innermost entry expire if a fiber fails through `link`.
    pub(crate) fn watch(&mut self, link: &Link) {
        self.links.get_or_insert_default().watch(link, self.entries.len() - 1);
    }

    /// Undoes [`watch`](Self::watch), before the entry is left.
    pub(crate) fn unwatch(&mut self, link: &Link) {
        if let Some(links) = &mut self.links {
            links.forget(link, self.entries.len() - 1);
        }
    }

    /// Before waiting: arranges a wake, or says that an entry has just expired.
    #[inline]
    pub(crate) fn poll_expiry(&mut self, waker: &Waker) -> bool {
        (self.links.is_some() && self.poll_links(waker)) || self.poll_timer(waker)
    }

    #[inline(never)]
    fn poll_links(&mut self, waker: &Waker) -> bool {
        let failed = self.links.as_mut().map(|links| links.poll(waker)).unwrap_or_default();
        for (index, why) in &failed {
            let entry = &mut self.entries[*index];
            if !std::mem::replace(&mut entry.expired, true) {
                entry.why = *why;
            }
            self.expire_from(*index, 0);
        }
        !failed.is_empty()
    }

    #[inline]
    fn poll_timer(&mut self, waker: &Waker) -> bool {
        let earliest = self.summary().earliest_pending;
        if earliest == NEVER {
            return false;
        }
        let now = ticks_now();
        if now < earliest {
            self.cancel_stale_timer();
            self.armed_for = earliest;
            self.timer.arm(earliest, waker);
            turn::note_waker(waker, true);
            return false;
        }
        note_cancellation();
        self.expire(now);
        self.timer.cancel();
        true
    }
}

impl Current {
    /// The deadline that is `limit` from now.
    #[inline]
    pub(crate) fn deadline_after(&self, limit: Duration) -> Ticks {
        self.just_read_clock.set(true);
        ticks_after(start_of_wait(ticks_now()), limit)
    }

    /// A moment that has passed counts as now, so that it acts as a limit of zero does.
    pub(crate) fn deadline_at(&self, moment: Instant) -> Ticks {
        self.deadline_after(Duration::ZERO).max(moment.ticks())
    }
}
