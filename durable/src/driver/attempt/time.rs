//! The workflow's clock, which only events move, and the timers that bring such events about.

use std::time::Duration;

use fibrant::Instant;

use super::{Driver, unasked};
use crate::error::Error;
use crate::journal::{Command, Event, Op, Stamp};

const NANOSECOND: Duration = Duration::from_nanos(1);

/// Since format 2, a deadline that is this little past a whole millisecond belongs to it. That leaves
/// room for the nanoseconds of [`Driver::let_signals_beat_zero_timeouts`].
const SLACK: Duration = Duration::from_micros(1);

/// Its numbers are milliseconds since the start of the run.
pub(super) struct Time {
    started_at: Stamp,
    /// What the fibers' clock showed at the start.
    origin: Instant,
    /// Of the latest event.
    latest: u64,
    /// When the run last went on with a backlog.
    resumed: u64,
    /// The timers that have not fired. Each is earlier than those before it.
    timers: Vec<(Op, u64)>,
}

impl Time {
    pub(super) fn new(started_at: Stamp, origin: Instant) -> Self {
        Self { started_at, origin, latest: 0, resumed: 0, timers: Vec::new() }
    }

    /// When `event` takes place. If it is a timer's, that timer is no longer set.
    pub(super) fn of(&mut self, event: &Event) -> Result<u64, Error> {
        let time = event.at().saturating_sub(self.started_at);
        let Event::Fired { op, .. } = *event else { return Ok(time) };
        let place = self.timers.iter().rposition(|(timer, _)| *timer == op);
        // The clock that stamped it may be behind the one that fired it.
        Ok(time.max(self.timers.remove(place.ok_or_else(|| unasked(op))?).1))
    }
}

impl Driver<'_> {
    fn slack(&self) -> Duration {
        if self.format >= 2 { SLACK } else { Duration::ZERO }
    }

    /// Journals a timer for the earliest deadline, unless one that is set will fire by then. So a
    /// timeout round each of many steps costs one timer for each length of that timeout.
    pub(super) fn set_timer(&mut self) -> Result<(), Error> {
        let Some(deadline) = self.fibers.next_deadline() else { return Ok(()) };
        let after = deadline.saturating_sub(self.slack()).as_nanos().div_ceil(1_000_000) as u64;
        if self.time.timers.last().is_some_and(|(_, earliest)| *earliest <= after) {
            return Ok(());
        }
        let op = self.next_op();
        self.time.timers.push((op, after));
        self.command(Command::Timer { op, after })
    }

    /// Makes new waits count from `at`, whatever the stamps of the events that set them off.
    pub(super) fn resume_at(&mut self, at: Stamp) {
        self.time.resumed = at.saturating_sub(self.time.started_at);
        self.fibers.catch_up_to(Duration::from_millis(self.time.resumed));
    }

    /// Signals are handed out once all fibers wait, and a timeout of zero would expire before that. So
    /// while any is kept, waits begin a nanosecond from now.
    pub(super) fn let_signals_beat_zero_timeouts(&mut self) {
        if self.format >= 2 && self.requests.lock().has_signals() {
            let now = self.fibers.enter(fibrant::now) - self.time.origin;
            self.fibers.catch_up_to(now + NANOSECOND);
        }
    }

    /// Settles, and then fires the timeouts of zero that got no signal.
    pub(super) async fn settle_for_now(&mut self) -> Result<(), Error> {
        self.settle().await?;
        if self.format >= 2 { self.advance_to(self.time.latest).await } else { Ok(()) }
    }

    /// Moves the workflow's clock on. After a time down, many deadlines may lie on the way.
    ///
    /// They fire one by one, so that the shorter of two sleeps still ends first. Each fires as late as
    /// that allows, so that `now` is as nearly right as it can be. The clock cannot go straight to
    /// `time`: a fiber inside `sleep(long).timeout(short)` would find both due.
    pub(super) async fn advance_to(&mut self, time: u64) -> Result<(), Error> {
        self.time.latest = self.time.latest.max(time);
        let time = Duration::from_millis(self.time.latest);
        let (last_due, now) =
            (time + self.slack(), time.max(Duration::from_millis(self.time.resumed)));
        self.fibers.catch_up_to(time);
        while let Some(deadline) = self.fibers.next_deadline().filter(|due| *due <= last_due) {
            self.fibers.advance_to(deadline);
            self.advance_quietly_to(now);
            self.settle().await?;
        }
        self.advance_quietly_to(now);
        Ok(())
    }

    /// Moves the clock as near to `time` as it can go without firing a deadline.
    fn advance_quietly_to(&mut self, time: Duration) {
        let before_next = self.fibers.next_deadline().map(|next| next.saturating_sub(NANOSECOND));
        self.fibers.advance_to(before_next.map_or(time, |latest| latest.min(time)));
    }
}
