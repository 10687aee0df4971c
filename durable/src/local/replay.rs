//! One attempt's journal: first the rows that it began with, then whatever the writer delivers.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use fibrant::Sleep;

use super::clock::Clock;
use super::entry::{History, Position};
use super::mailbox::{Mailbox, Phase};
use super::queue::{AttemptId, Queue, Work};
use super::starts::{Start, Starts};
use super::transaction::{Launch, Write};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Backlog, Command, Event, Journal, Next, Op, Outcome, SignalId, Stamp};
use crate::payload::Json;
use crate::workflows::Workflows;

/// How an attempt reaches its engine.
pub(super) struct Link {
    pub(super) id: AttemptId,
    pub(super) queue: Queue,
    pub(super) mailbox: Mailbox,
    pub(super) clock: Clock,
    pub(super) workflows: Arc<Workflows>,
}

pub(super) struct Replay {
    link: Link,
    /// What has not been replayed yet.
    history: History,
    /// The length of the journal when the attempt began.
    length: Position,
    /// Of the last event that has been given out.
    position: Position,
    /// Whether what the workflow asks for now is new, so that no earlier attempt can have done it.
    is_new: bool,
    started_at: Stamp,
    /// Held back until the replay is over, so that code which does not match writes nothing.
    unsent: Vec<Write>,
    starts: Starts,
    /// The timers that have not fired. The last is the earliest.
    timers: Vec<(Op, Stamp)>,
    /// For the earliest timer.
    sleep: Option<Sleep>,
}

impl Replay {
    pub(super) fn new(
        link: Link,
        launch: Launch,
        starts: Starts,
    ) -> Result<(Self, journal::Start), Error> {
        let length = launch.rows.len() as Position;
        let (start, history) = History::of(launch.rows)?;
        let replay = Self {
            link,
            history,
            length,
            position: 0,
            is_new: launch.is_first,
            started_at: start.at,
            unsent: Vec::new(),
            starts,
            timers: Vec::new(),
            sleep: None,
        };
        Ok((replay, start))
    }

    /// A signal that earlier code has taken and acted on cannot be skipped: no replay would match then.
    pub(super) fn qualify(&self, mut error: Error) -> Error {
        error.signal = error.signal.filter(|_| self.history.commands.is_empty());
        error
    }

    fn send(&self, writes: Vec<Write>) {
        self.link.queue.push(Work::Write(self.link.id, writes));
    }

    /// Call it only between two events, once the replay is over.
    fn flush(&mut self) {
        // First, as a note that called these events a backlog would change what they ask for.
        self.link.mailbox.set_acted(self.length.max(self.position + 1));
        if !self.unsent.is_empty() {
            let unsent = std::mem::take(&mut self.unsent);
            self.send(unsent);
        }
    }

    /// Fails if the journal has a command that the code, which now `does` something else, left out.
    fn check_nothing_is_left(&self, does: &str) -> Result<(), Error> {
        self.history.commands.front().map_or(Ok(()), |recorded| Err(mismatch(recorded, does)))
    }

    fn replay(&mut self, position: Position, event: Event) -> Result<Next, Error> {
        // An event is delivered only after it is written, so it caused no command before it.
        if self.history.commands.front().is_some_and(|(earlier, _)| *earlier < position) {
            self.check_nothing_is_left("waits")?;
        }
        match &event {
            Event::Done { op, .. } => self.starts.done(*op),
            Event::Fired { op, .. } => {
                let place = self.timers.iter().rposition(|(timer, _)| timer == op);
                place.map(|place| self.timers.remove(place));
            }
            Event::Signal { .. } | Event::Cancel { .. } | Event::Tick { .. } => {}
        }
        self.position = position;
        Ok(Next::Event(event))
    }

    fn poll_timers(&mut self, cx: &mut Context<'_>) {
        while let Some(&(op, due)) = self.timers.last() {
            let left = Duration::from_millis(due.saturating_sub(self.link.clock.now()));
            if left.is_zero() {
                self.timers.pop();
                self.unsent.push(Write::Fired(op));
            } else {
                let sleep = self.sleep.get_or_insert_with(|| self.link.clock.sleep_up_to(left));
                if Pin::new(sleep).poll(cx).is_pending() {
                    return;
                }
            }
            self.sleep = None;
        }
    }

    fn poll_starts(
        &mut self,
        is_counted: bool,
        cx: &mut Context<'_>,
    ) -> Result<Option<Next>, Error> {
        while let Some(start) = self.starts.poll_next(is_counted, cx) {
            match start {
                Start::Execute(op) => return Ok(Some(Next::Execute(op))),
                Start::Refuse => return Ok(Some(Next::Crashed)),
                Start::Interrupt(op) => self.propose(op, Outcome::Interrupted)?,
                Start::Count => self.send(vec![Write::Count]),
            }
        }
        Ok(None)
    }

    /// Whether the workflow asks for a step that may not begin. What it asks for then stays unsent, so that
    /// the step and its timeout begin together when the file is next opened.
    fn is_held(&self) -> bool {
        self.unsent.iter().any(|write| matches!(write, Write::Command(Command::Step { .. })))
            && self.link.mailbox.phase() != Phase::Running
    }
}

impl Journal for Replay {
    fn command(&mut self, command: Command) -> Result<(), Error> {
        match &command {
            Command::Step { op, .. } => self.starts.add(*op, self.is_new),
            Command::Timer { op, after } => {
                self.timers.push((*op, self.started_at.saturating_add(*after)));
                self.sleep = None;
            }
            Command::Call { .. } | Command::CancelCall { .. } => {}
        }
        match self.history.commands.pop_front() {
            Some((_, recorded)) if command.matches(&recorded) => {}
            Some(recorded) => return Err(mismatch(&recorded, &format!("asks for {command}"))),
            None => {
                if let Command::Call { workflow, version, .. } = &command {
                    self.link.workflows.find(workflow, *version)?;
                }
                self.unsent.push(Write::Command(command));
            }
        }
        Ok(())
    }

    fn propose(&mut self, op: Op, outcome: Outcome) -> Result<(), Error> {
        self.starts.end(op);
        let progress = self.starts.progress(op, &outcome).map(Write::Progress);
        if self.is_held() {
            // The event that interrupted it goes into a backlog, and may not interrupt it then.
            if !matches!(outcome, Outcome::Interrupted) {
                self.send(vec![Write::Done(op, outcome)]);
            }
            return Ok(());
        }
        self.unsent.extend(progress.into_iter().chain([Write::Done(op, outcome)]));
        // At once: the driver may stop at the next step that it looks at, and this one has been done.
        self.flush();
        Ok(())
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Error>> {
        let (phase, is_counted) = self.link.mailbox.look(cx.waker());
        if let Some((position, event)) = self.history.events.pop_front() {
            let is_closing = phase == Phase::Closing;
            return Poll::Ready(if is_closing {
                Err(Error::closed())
            } else {
                self.replay(position, event)
            });
        }
        self.check_nothing_is_left("waits")?;
        // Frees what a long journal took.
        self.history = History::default();
        self.is_new = true;
        let is_ending =
            phase == Phase::Closing || (phase == Phase::Draining && !self.starts.is_any_running());
        if self.is_held() {
            // It takes no more events, and only waits for its steps.
            self.fail();
            return if is_ending { Poll::Ready(Err(Error::closed())) } else { Poll::Pending };
        }
        if phase != Phase::Closing {
            self.poll_timers(cx);
        }
        self.flush();
        match phase {
            Phase::Running => {
                if let Some(next) = self.poll_starts(is_counted, cx)? {
                    return Poll::Ready(Ok(next));
                }
            }
            Phase::Draining => self.starts.leave_queue(),
            Phase::Closing => return Poll::Ready(Err(Error::closed())),
        }
        match self.link.mailbox.pop() {
            Some((position, event)) => {
                if let Event::Done { op, .. } = &event {
                    self.starts.done(*op);
                }
                self.position = position;
                Poll::Ready(Ok(Next::Event(event)))
            }
            None if is_ending && self.starts.is_idle() => Poll::Ready(Err(Error::closed())),
            None => Poll::Pending,
        }
    }

    fn finish(&mut self, outcome: Outcome) -> Result<(), Error> {
        self.check_nothing_is_left("finishes")?;
        self.unsent.push(Write::End(outcome));
        self.flush();
        self.link.mailbox.settle_signals(false);
        Ok(())
    }

    fn take_backlog(&mut self) -> Option<Backlog> {
        // Several may begin with one event. The last has the time, and the first the signals.
        let mut backlog: Option<Backlog> = None;
        while let Some(next) =
            self.history.backlogs.first_entry().filter(|it| *it.key() <= self.position)
        {
            let mut next = next.remove();
            next.signals.splice(..0, backlog.into_iter().flat_map(|earlier| earlier.signals));
            backlog = Some(next);
        }
        backlog
    }

    fn keep_signal(&mut self) -> SignalId {
        self.link.mailbox.keep_signal(self.position);
        self.position
    }

    fn is_skipped(&self, signal: SignalId) -> bool {
        self.history.skipped.contains(&signal)
    }

    fn abort(&mut self, op: Op) {
        self.starts.abort(op);
    }

    fn fail(&mut self) {
        self.starts.leave_queue();
        // A step that the attempt waits for may itself be waiting to signal this run.
        self.link.mailbox.settle_signals(true);
    }

    fn keep(&mut self, op: Op, value: Json) {
        self.starts.end(op);
        self.send(vec![Write::Done(op, Outcome::Ok(value))]);
    }
}

fn mismatch((position, recorded): &(Position, Command), does: &str) -> Error {
    let message = format!(
        "the code no longer matches its journal: entry {position} is {recorded}, where the code {does}"
    );
    Error::new(ErrorKind::Mismatch, message)
}
