//! The loop of one attempt: run the fibers until all wait, journal what they asked for, and deliver
//! one event.
//!
//! The fibers see nothing but the start and the events, so the same events bring the same commands.
//! [`ops`] has the steps and calls, and [`time`] the workflow's clock.

mod ops;
mod time;

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use fibrant::diagnostics::WaitKind;
use fibrant::host::stepped::Stepped;
use fibrant::{Defect, Effect};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use self::ops::Open;
use self::time::Time;
use super::durable::Durable;
use super::requests::{Requests, Ticket};
use super::step::Ending;
use crate::error::{Error, ErrorKind};
use crate::journal::{Backlog, Command, Event, Journal, Next, Op, Outcome, SignalId, Start};
use crate::limits;
use crate::payload::Json;

/// How many events a replay delivers before it lets the thread run something else.
const EVENTS_PER_TURN: u32 = 64;

/// Builds a workflow's effect from its input.
pub(crate) type Code = Arc<dyn Fn(Durable, Json) -> Effect<Result<Outcome, Error>> + Send + Sync>;

/// Runs the workflow until it has finished. It must be in a root fiber, to fork the steps and to hear
/// of a shutdown in time.
///
/// If it fails or is dropped, the workflow's finalizers do not run. Before it fails, it interrupts its
/// steps and waits for them.
pub(crate) async fn attempt(
    journal: &mut dyn Journal,
    code: &Code,
    start: Start,
    max_entries: u64,
) -> Result<(), Error> {
    let requests = Requests::default();
    let mut fibers = Stepped::new(start.seed, code(Durable(requests.clone()), start.input));
    let mut driver = Driver {
        journal,
        time: Time::new(start.at, fibers.enter(fibrant::now)),
        fibers,
        requests,
        format: start.format,
        token: start.token,
        ops: 0,
        entries: 1,
        max_entries,
        open: HashMap::new(),
        tickets: HashMap::new(),
        endings: FuturesUnordered::new(),
        outcome: None,
    };
    let result = driver.run().await;
    if result.is_err() {
        driver.journal.fail();
        driver.end_steps().await;
    }
    result
}

struct Driver<'a> {
    journal: &'a mut dyn Journal,
    fibers: Stepped<Result<Outcome, Error>>,
    requests: Requests,
    format: u32,
    time: Time,
    token: String,
    ops: Op,
    entries: u64,
    max_entries: u64,
    /// The steps and calls that have no outcome yet.
    open: HashMap<Op, Open>,
    tickets: HashMap<Ticket, Op>,
    endings: FuturesUnordered<Ending>,
    /// The workflow's, once all its fibers have ended.
    outcome: Option<Outcome>,
}

impl Driver<'_> {
    async fn run(&mut self) -> Result<(), Error> {
        self.take_backlog();
        self.advance_to(0).await?;
        self.settle_for_now().await?;
        let mut events = 0_u32;
        loop {
            if let Some(outcome) = self.outcome.take() {
                return self.journal.finish(outcome);
            }
            self.set_timer()?;
            self.check_it_can_go_on()?;
            let event = poll_fn(|cx| self.poll_event(cx)).await?;
            self.deliver(event).await?;
            events += 1;
            if events.is_multiple_of(EVENTS_PER_TURN) {
                fibrant::yield_now().await;
            }
        }
    }

    /// Runs the fibers until all wait, and journals what they asked for.
    async fn settle(&mut self) -> Result<(), Error> {
        // One signal at a time, so that the loser of a race has stopped listening before the next.
        let exit = loop {
            self.let_signals_beat_zero_timeouts();
            let exit = poll_fn(|cx| self.requests.activate(|| self.fibers.poll_idle(cx))).await;
            if !matches!(exit, Ok(None)) || !self.hand_out_signal() {
                break exit;
            }
        };
        let (error, mut started, aborted) = {
            let mut state = self.requests.lock();
            let started = std::mem::take(&mut state.started);
            (state.error.take(), started, std::mem::take(&mut state.aborted))
        };
        // Before anything is journaled: finalizers that a panic set off have asked for steps by now.
        let exit = exit.map_err(in_workflow_code)?;
        error.map_or(Ok(()), Err)?;
        if let Some(exit) = exit {
            let died = |cause| Error::new(ErrorKind::Defect, cause);
            self.outcome = Some(exit.map_err(died)??);
        }
        // By place in the tree, so that it does not matter how many turns each fiber took to get here.
        started.sort_by(|left, right| left.path.cmp(&right.path));
        started.into_iter().try_for_each(|request| self.begin(request))?;
        let mut aborted: Vec<Op> =
            aborted.iter().filter_map(|ticket| self.tickets.get(ticket).copied()).collect();
        aborted.sort_unstable();
        aborted.into_iter().try_for_each(|op| self.abort(op))
    }

    fn hand_out_signal(&mut self) -> bool {
        self.fibers.enter(|| self.requests.hand_out_signal())
    }

    fn command(&mut self, command: Command) -> Result<(), Error> {
        if self.entries >= self.max_entries {
            return Err(limits::journal_is_full(self.max_entries));
        }
        self.entries += 1;
        self.journal.command(command)
    }

    fn next_op(&mut self) -> Op {
        self.ops += 1;
        self.ops - 1
    }

    /// Refuses to wait when no event but a cancel could wake a fiber, unless one waits for just that.
    fn check_it_can_go_on(&self) -> Result<(), Error> {
        let expects_event = !self.open.is_empty()
            || self.fibers.next_deadline().is_some()
            || self.requests.lock().is_listening();
        if expects_event {
            return Ok(());
        }
        let dump = self.fibers.dump();
        let mut waits = dump.fibers().iter().filter_map(|fiber| fiber.waiting_on.as_ref());
        // A timer that is not due at any time is a sleep for ever.
        if waits.any(|wait| matches!(wait.kind, WaitKind::Never | WaitKind::Timer)) {
            return Ok(());
        }
        let message = format!(
            "workflow code waits for no step, signal, call or timer, so it is deadlocked or waits \
             for something that belongs in a step: {dump}"
        );
        Err(Error::new(ErrorKind::Defect, message))
    }

    /// The one place where a sound attempt waits.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        self.look_outside(cx)?;
        loop {
            while let Poll::Ready(Some((op, outcome))) = self.endings.poll_next_unpin(cx) {
                self.propose(op, outcome, cx)?;
            }
            match std::task::ready!(self.journal.poll_next(cx))? {
                Next::Event(event) => return Poll::Ready(Ok(event)),
                Next::Execute(op) => self.execute(op),
                Next::Crashed => self.give_up_steps()?,
            }
        }
    }

    /// No fiber is runnable, so this only hears of a wake from outside, or of a shutdown.
    fn look_outside(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        match self.fibers.poll_idle(cx) {
            Poll::Ready(Err(defect)) => Err(in_workflow_code(defect)),
            _ => Ok(()),
        }
    }

    fn take_backlog(&mut self) {
        let Some(Backlog { at, signals }) = self.journal.take_backlog() else { return };
        self.resume_at(at);
        signals.into_iter().for_each(|(id, name, value)| self.keep_signal(id, name, value));
    }

    fn keep_signal(&mut self, id: SignalId, name: String, value: Json) {
        let mut requests = self.requests.lock();
        requests.skipped.extend(self.journal.is_skipped(id).then_some(id));
        requests.keep_signal(name, (id, value));
    }

    async fn deliver(&mut self, event: Event) -> Result<(), Error> {
        self.entries += 1;
        self.take_backlog();
        let time = self.time.of(&event)?;
        if let Event::Cancel { .. } = event {
            self.open.values_mut().for_each(Open::note_cancel);
            // Its stamp may be much later than the request, so it goes before any deadline whose timer
            // has not fired. No fiber runs until the clock has moved, for the finalizers' timeouts.
            self.fibers.interrupt();
        }
        self.advance_to(time).await?;
        match event {
            _ if self.outcome.is_some() => return Ok(()),
            Event::Fired { .. } => return Ok(()),
            Event::Cancel { .. } | Event::Tick { .. } => {}
            Event::Signal { name, value, .. } => {
                let id = self.journal.keep_signal();
                self.keep_signal(id, name, value);
                // No fiber is runnable, and one that is waited for then never counts as kept.
                self.hand_out_signal();
            }
            Event::Done { op, outcome, .. } => self.complete(op, outcome)?,
        }
        self.settle_for_now().await
    }
}

impl Drop for Driver<'_> {
    fn drop(&mut self) {
        // A body that is still queued may hold a `Durable`, and so keep itself alive.
        let _left = std::mem::take(&mut *self.requests.lock());
    }
}

fn in_workflow_code(defect: Defect) -> Error {
    Error::new(ErrorKind::Defect, format_args!("in workflow code, outside any step: {defect}"))
}

fn unasked(op: Op) -> Error {
    let message = format!(
        "the code no longer matches its journal, which has the end of operation {op} before the \
         code has asked for it"
    );
    Error::new(ErrorKind::Mismatch, message)
}
