//! What the writer does because time has passed.

use std::time::Duration;

use fibrant::Instant;

use super::Writer;
use super::spinning::LONGEST_POLL;
use crate::local::jobs;
use crate::local::mailbox::Phase;
use crate::local::queue::Work;
use crate::local::transaction::{Transaction, Write};

/// How often the file is looked at for clients' requests. A job that nobody waits for stays queued as
/// long, in the hope of sharing a commit.
const LOOK: Duration = Duration::from_millis(25);
/// One request is often followed by another, so the next look is sooner, and the pause then doubles.
const LOOK_AGAIN: Duration = Duration::from_millis(1);

const TIDY: Duration = Duration::from_secs(1);

/// The pause before failed writes are tried again doubles from the first of these to the second.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));

pub(super) struct Timers {
    /// Each with the pause that led up to it. There is no look in memory.
    look: Option<(Instant, Duration)>,
    retry: Option<(Instant, Duration)>,
    tidy: Instant,
    /// When the grace of a drain ends.
    close: Option<Instant>,
}

impl Timers {
    pub(super) fn new(is_file: bool) -> Self {
        let now = fibrant::now();
        Self { look: is_file.then_some((now, LOOK)), retry: None, tidy: now, close: None }
    }

    pub(super) fn drain(&mut self, grace: Duration) {
        let close = fibrant::now() + grace.min(Duration::from_secs(u32::MAX.into()));
        self.close = Some(self.close.map_or(close, |earlier| earlier.min(close)));
    }
}

impl Writer {
    /// Does what is due, and says how long it is until more will be.
    pub(super) fn upkeep(&mut self) -> Option<Duration> {
        let now = fibrant::now();
        if let Some(close) = self.timers.close {
            self.runs.enter(if close <= now { Phase::Closing } else { Phase::Draining });
        }
        if let Some((_, pause)) = self.timers.look.filter(|(due, _)| *due <= now) {
            let pause = if self.look_at_file(now) { LOOK_AGAIN } else { LOOK.min(2 * pause) };
            self.timers.look = Some((now + pause, pause));
        }
        let retry = self.timers.retry.take_if(|(due, _)| *due <= now);
        if retry.is_some() {
            self.runs.retry_unwritten();
        }
        let held = self.runs.suspects.advance(now);
        self.runs.follow_ups.extend(held.into_iter().map(|id| Work::Write(id, vec![Write::Count])));
        self.commit(Vec::new());

        if self.runs.has_unwritten() && self.timers.retry.is_none() {
            let pause = retry.map_or(RETRY.0, |(_, pause)| RETRY.1.min(2 * pause));
            // From now, as the writes may have taken long to fail.
            self.timers.retry = Some((fibrant::now() + pause, pause));
        }
        if self.runs.is_drained() {
            self.runs.launcher.queue.close();
        }
        let Timers { look, retry, close, .. } = self.timers;
        let close = close.filter(|close| *close > now);
        let due =
            [look.map(|it| it.0), retry.map(|it| it.0), close, self.runs.suspects.next_turn_at()];
        due.into_iter().flatten().min().map(|due| due - fibrant::now().min(due))
    }

    /// Says whether a client has asked for anything.
    fn look_at_file(&mut self, now: Instant) -> bool {
        for key in self.runs.launcher.polls.take_overdue(now) {
            let how = format_args!(
                "has held its thread for {LONGEST_POLL:?} in workflow code, without a wait. The \
                 workflow's clock stands still meanwhile, and long or blocking work belongs in a step"
            );
            self.runs.report_spinning(key, how);
        }
        if self.timers.tidy <= now {
            self.timers.tidy = now + TIDY;
            self.database.tidy();
        }
        let transaction = Transaction::new(&self.database, 0, &self.chance);
        // If this fails it is soon tried again, and the client's wait has a limit.
        let posted = self.database.read(|| transaction.posted()).unwrap_or_default();
        let queue = &self.runs.launcher.queue;
        self.runs
            .follow_ups
            .extend(posted.iter().map(|(number, room)| jobs::posted(queue, *number, *room)));
        !posted.is_empty()
    }
}
