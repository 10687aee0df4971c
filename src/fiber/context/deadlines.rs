//! The timeouts and scopes that one effect is inside, each of which can ask its body to stop.
//!
//! A scope is a timeout that has no deadline. They share one timer, set only if the effect waits.

use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Current, Link, LinkListener, Request, note_cancellation};
use crate::cause::Interruption;
use crate::time::{
    Instant, NEVER, Ticks, Timer, is_time_real, start_of_wait, ticks_after, ticks_now,
};
use crate::turn;

/// How far past a deadline work that never waits may run on. Without some slack, a very short limit
/// would stop its body before the body had tried anything.
const SLACK: Duration = Duration::from_millis(1);
/// A poll that takes this long counts as blocking its thread.
const LONGEST_POLL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Deadlines {
    /// Outermost first.
    entries: SmallVec<[Entry; 1]>,
    timer: DeadlineTimer,
    /// Present once any of the scopes may have had linked fibers.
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
    innermost_expired: Option<u32>,
}

impl Summary {
    const NONE: Self = Self { earliest_pending: NEVER, innermost_expired: None };
}

/// What the code around an effect had shown, before the effect showed its own timeouts.
pub(crate) struct Outer {
    deadline: Ticks,
    /// Kept only while a request of the effect's hides it.
    request: Option<Option<Request>>,
}

impl Outer {
    #[inline]
    pub(crate) fn of(fiber: &Current) -> Self {
        Self { deadline: fiber.deadline.get(), request: None }
    }

    #[inline]
    pub(crate) fn restore(&mut self, fiber: &Current) {
        fiber.deadline.set(self.deadline);
        if let Some(request) = &self.request {
            fiber.request.set(*request);
            self.request = None;
        }
    }
}

/// When a timeout, owned or borrowing, expires.
#[derive(Clone, Copy)]
pub(crate) enum Limit {
    After(Ticks),
    At(Ticks),
    Running(Ticks),
}

impl Limit {
    #[inline]
    pub(crate) fn after(span: Duration) -> Self {
        Self::After(ticks_after(0, span))
    }

    pub(crate) fn at(moment: Instant) -> Self {
        Self::At(moment.ticks())
    }

    /// Whether it has yet to start, and could pass within one poll only if that blocked its thread.
    #[inline]
    pub(crate) fn outlasts_a_poll(self) -> bool {
        matches!(self, Self::After(span) if span >= ticks_after(0, LONGEST_POLL)) && is_time_real()
    }
}

/// Wakes a timeout at its deadline.
#[derive(Default)]
pub(crate) struct DeadlineTimer {
    timer: Timer,
    armed_for: Ticks,
}

impl DeadlineTimer {
    /// Before waiting: arranges a wake, or gives the time if `deadline` has come.
    #[inline]
    pub(crate) fn poll(&mut self, deadline: Ticks, waker: &Waker) -> Option<Ticks> {
        if deadline == NEVER {
            return None;
        }
        let now = ticks_now();
        if now < deadline {
            self.arm(deadline, waker);
            return None;
        }
        note_cancellation();
        self.timer.cancel();
        Some(now)
    }

    /// [`poll`](Self::poll) without a look at the clock. A timer that is overdue fires at once.
    #[inline]
    pub(crate) fn arm(&mut self, deadline: Ticks, waker: &Waker) {
        if deadline != NEVER {
            self.cancel_unless_for(deadline);
            self.armed_for = deadline;
            self.timer.arm(deadline, waker);
            turn::note_waker(waker, true);
        }
    }

    #[inline]
    fn cancel_unless_for(&mut self, deadline: Ticks) {
        if self.armed_for != deadline {
            self.timer.cancel();
        }
    }
}

impl Deadlines {
    #[inline]
    fn summary_below(&self, len: usize) -> Summary {
        self.entries[..len].last().map_or(Summary::NONE, |entry| entry.summary)
    }

    #[inline]
    fn summary(&self) -> Summary {
        self.entries.last().map_or(Summary::NONE, |entry| entry.summary)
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
                summary.innermost_expired = Some(index as u32);
            } else {
                summary.earliest_pending = summary.earliest_pending.min(entry.deadline);
            }
            entry.summary = summary;
        }
    }
}

/// Each timeout has a level of its own, counted up from that of its effect.
impl Deadlines {
    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    /// Whether it is as good as new.
    #[inline]
    pub(crate) fn is_blank(&self) -> bool {
        self.entries.is_empty() && !self.entries.spilled() && self.links.is_none()
    }

    /// Starts a timeout that makes the request `why` at `deadline`.
    #[inline]
    pub(crate) fn enter(&mut self, deadline: Ticks, why: Interruption) {
        let mut summary = self.summary();
        summary.earliest_pending = summary.earliest_pending.min(deadline);
        self.entries.push(Entry { deadline, why, expired: false, summary });
    }

    /// Ends the innermost timeout, and gives its request if it expired.
    #[inline]
    pub(crate) fn leave(&mut self) -> Option<Interruption> {
        let entry = self.entries.pop()?;
        self.timer.cancel_unless_for(self.summary().earliest_pending);
        entry.expired.then_some(entry.why)
    }

    /// Shows the timeouts of an effect at `depth` to the code inside them, beside what is `outer`.
    #[inline]
    pub(crate) fn publish(&self, fiber: &Current, depth: u32, outer: &mut Outer) {
        outer.restore(fiber);
        let summary = self.summary();
        fiber.tighten_deadline(summary.earliest_pending);
        if let Some(index) = summary.innermost_expired {
            let why = self.entries[index as usize].why;
            let request = Request::new(why, depth + index + 1, fiber.request.get());
            outer.request = Some(fiber.request.replace(Some(request)));
        }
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
        if self.links.is_some() && self.poll_links(waker) {
            return true;
        }
        let now = self.timer.poll(self.summary().earliest_pending, waker);
        now.inspect(|now| self.expire(*now)).is_some()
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
}

impl Current<'_> {
    /// Has work that never waits yield soon after `deadline`. Returns the deadline to go back to.
    #[inline]
    pub(crate) fn tighten_deadline(&self, deadline: Ticks) -> Ticks {
        self.deadline.replace(ticks_after(deadline, SLACK).min(self.deadline.get()))
    }

    /// Starts `limit` if need be, and gives its deadline.
    #[inline]
    pub(crate) fn deadline_of(&self, limit: &mut Limit) -> Ticks {
        let (span, earliest) = match *limit {
            Limit::Running(deadline) => return deadline,
            Limit::After(span) => (span, 0),
            // A moment that has passed counts as now, so that it acts as a limit of zero does.
            Limit::At(moment) => (0, moment),
        };
        self.just_read_clock.set(true);
        let deadline = start_of_wait(ticks_now()).saturating_add(span).max(earliest);
        *limit = Limit::Running(deadline);
        deadline
    }
}
