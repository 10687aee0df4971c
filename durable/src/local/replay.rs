//! One attempt's journal: first the rows that it began with, then whatever the writer delivers.

use std::collections::{BTreeSet, VecDeque};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fibrant::Sleep;

use super::clock::Clock;
use super::entry::{self, History, Row};
use super::queue::{AttemptId, Queue, Work};
use super::transaction::Write;
use crate::driver;
use crate::error::{Error, ErrorKind};
use crate::journal::{Command, Event, Journal, Next, Op, Outcome, Stamp};
use crate::lock::lock;
use crate::workflows::Workflows;

/// The events that have been committed since the attempt began.
#[derive(Clone, Default)]
pub(super) struct Mailbox(Arc<Mutex<(VecDeque<Event>, Option<Waker>)>>);

impl Mailbox {
    pub(super) fn push(&self, event: Event) {
        let mut state = lock(&self.0);
        state.0.push_back(event);
        let waker = state.1.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    fn pop_or_wait(&self, waker: &Waker) -> Option<Event> {
        let mut state = lock(&self.0);
        let event = state.0.pop_front();
        state.1 = event.is_none().then(|| waker.clone());
        event
    }
}

/// How an attempt reaches its engine.
pub(super) struct Link {
    pub(super) id: AttemptId,
    pub(super) queue: Queue,
    pub(super) mailbox: Mailbox,
    pub(super) clock: Clock,
    pub(super) workflows: Arc<Workflows>,
}

pub(super) async fn attempt(link: Link, code: driver::Code, rows: Vec<Row>) -> Result<(), Error> {
    let (start, history) = entry::read_journal(rows)?;
    let (started_at, max_entries) = (start.at, link.workflows.max_entries);
    let mut journal = Replay {
        link,
        history,
        started_at,
        unsent: Vec::new(),
        unstarted: BTreeSet::new(),
        timers: Vec::new(),
        sleep: None,
    };
    driver::attempt(&mut journal, &code, start, max_entries).await
}

struct Replay {
    link: Link,
    /// What has not been replayed yet.
    history: History,
    started_at: Stamp,
    /// Held back until the replay is over, so that code which does not match writes nothing.
    unsent: Vec<Write>,
    /// The steps that have no result, and that this attempt has not run.
    unstarted: BTreeSet<Op>,
    /// The timers that have not fired. The last is the earliest.
    timers: Vec<(Op, Stamp)>,
    /// For the earliest timer.
    sleep: Option<Sleep>,
}

impl Replay {
    fn flush(&mut self) {
        if !self.unsent.is_empty() {
            self.link.queue.push(Work::Write(self.link.id, std::mem::take(&mut self.unsent)));
        }
    }

    /// Fails if the journal has a command that the code, which now `does` something else, left out.
    fn check_nothing_is_left(&self, does: &str) -> Result<(), Error> {
        self.history.commands.front().map_or(Ok(()), |recorded| Err(mismatch(recorded, does)))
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
}

impl Journal for Replay {
    fn command(&mut self, command: Command) -> Result<(), Error> {
        match &command {
            Command::Step { op, .. } => _ = self.unstarted.insert(*op),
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
        self.unsent.push(Write::Done(op, outcome));
        // At once: the driver may stop at the next step that it looks at, and this one has been done.
        self.flush();
        Ok(())
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Error>> {
        if let Some((position, event)) = self.history.events.pop_front() {
            // An event is delivered only after it is written, so it caused no command before it.
            if self.history.commands.front().is_some_and(|(earlier, _)| *earlier < position) {
                self.check_nothing_is_left("waits")?;
            }
            match &event {
                Event::Done { op, .. } => _ = self.unstarted.remove(op),
                Event::Fired { op, .. } => {
                    let place = self.timers.iter().rposition(|(timer, _)| timer == op);
                    place.map(|place| self.timers.remove(place));
                }
                Event::Signal { .. } | Event::Cancel { .. } => {}
            }
            return Poll::Ready(Ok(Next::Event(event)));
        }
        self.check_nothing_is_left("waits")?;
        // Frees what a long journal took.
        self.history = History::default();
        self.poll_timers(cx);
        self.flush();
        if let Some(op) = self.unstarted.pop_first() {
            return Poll::Ready(Ok(Next::Execute(op)));
        }
        let event = self.link.mailbox.pop_or_wait(cx.waker());
        event.map_or(Poll::Pending, |event| Poll::Ready(Ok(Next::Event(event))))
    }

    fn finish(&mut self, outcome: Outcome) -> Result<(), Error> {
        self.check_nothing_is_left("finishes")?;
        self.unsent.push(Write::End(outcome));
        self.flush();
        Ok(())
    }
}

fn mismatch((position, recorded): &(i64, Command), does: &str) -> Error {
    let message = format!(
        "the code no longer matches its journal: entry {position} is {recorded}, where the code {does}"
    );
    Error::new(ErrorKind::Mismatch, message)
}
