//! The loop of one attempt: run the fibers until all wait, journal what they asked for, and deliver
//! one event.
//!
//! The fibers see nothing but the start and the events, so the same events bring the same commands.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use fibrant::diagnostics::WaitKind;
use fibrant::host::stepped::Stepped;
use fibrant::sync::Promise;
use fibrant::{Defect, Effect, FiberHandle};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::durable::Durable;
use super::requests::{Request, Requests, Ticket, Work};
use super::step::{Body, Ending, Running};
use crate::error::{Error, ErrorKind};
use crate::journal::{Command, Event, Journal, Next, Op, Outcome, Stamp, Start};
use crate::limits;
use crate::payload::Json;

/// How many events a replay delivers before it lets the thread run something else.
const EVENTS_PER_TURN: u32 = 64;

/// Builds a workflow's effect from its input.
pub(crate) type Code = Arc<dyn Fn(Durable, Json) -> Effect<Result<Outcome, Error>> + Send + Sync>;

/// Runs the workflow until it has finished. It must be in a root fiber, to fork the steps and to hear
/// of a shutdown in time.
///
/// If it fails or is dropped, the workflow's finalizers do not run.
pub(crate) async fn attempt(
    journal: &mut dyn Journal,
    code: &Code,
    start: Start,
    max_entries: u64,
) -> Result<(), Error> {
    let requests = Requests::default();
    let mut driver = Driver {
        journal,
        fibers: Stepped::new(start.seed, code(Durable(requests.clone()), start.input)),
        requests,
        started_at: start.at,
        token: start.token,
        ops: 0,
        entries: 1,
        max_entries,
        open: HashMap::new(),
        tickets: HashMap::new(),
        timers: Vec::new(),
        endings: FuturesUnordered::new(),
        outcome: None,
    };
    driver.settle().await?;
    let mut events = 0_u32;
    loop {
        if let Some(outcome) = driver.outcome.take() {
            return driver.journal.finish(outcome);
        }
        driver.set_timer()?;
        driver.check_it_can_go_on()?;
        let event = poll_fn(|cx| driver.poll_event(cx)).await?;
        driver.deliver(event).await?;
        events += 1;
        if events.is_multiple_of(EVENTS_PER_TURN) {
            fibrant::yield_now().await;
        }
    }
}

struct Driver<'a> {
    journal: &'a mut dyn Journal,
    fibers: Stepped<Result<Outcome, Error>>,
    requests: Requests,
    started_at: Stamp,
    token: String,
    ops: Op,
    entries: u64,
    max_entries: u64,
    /// The steps and calls that have no outcome yet.
    open: HashMap<Op, Open>,
    tickets: HashMap<Ticket, Op>,
    /// The timers that have not fired, and their times. Each is earlier than those before it.
    timers: Vec<(Op, u64)>,
    endings: FuturesUnordered<Ending>,
    /// The workflow's, once all its fibers have ended.
    outcome: Option<Outcome>,
}

struct Open {
    ticket: Ticket,
    reply: Promise<Arc<Outcome>>,
    is_aborted: bool,
    /// `None` for a call.
    step: Option<Step>,
}

struct Step {
    name: Arc<str>,
    body: Option<Body>,
    running: Option<Running>,
}

impl Driver<'_> {
    /// Runs the fibers until all wait, and journals what they asked for.
    async fn settle(&mut self) -> Result<(), Error> {
        // One signal at a time, so that the loser of a race has stopped listening before the next.
        let exit = loop {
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

    fn begin(&mut self, Request { ticket, work, reply, .. }: Request) -> Result<(), Error> {
        let op = self.next_op();
        let (command, step) = match work {
            Work::Step { name, body } => {
                let command = Command::Step { op, name: name.to_string() };
                (command, Some(Step { name, body: Some(body), running: None }))
            }
            Work::Call { workflow, version, input } => {
                (Command::Call { op, workflow: workflow.to_owned(), version, input }, None)
            }
        };
        self.tickets.insert(ticket, op);
        self.open.insert(op, Open { ticket, reply, is_aborted: false, step });
        self.command(command)
    }

    fn abort(&mut self, op: Op) -> Result<(), Error> {
        let open = self.open.get_mut(&op).expect("a ticket is kept only while its op is open");
        open.is_aborted = true;
        match &open.step {
            Some(step) => step.running.iter().for_each(Running::abort),
            None => self.command(Command::CancelCall { op })?,
        }
        Ok(())
    }

    /// Journals a timer for the earliest deadline, unless one that is set will fire by then. So a
    /// timeout round each of many steps costs one timer for each length of that timeout.
    fn set_timer(&mut self) -> Result<(), Error> {
        let Some(deadline) = self.fibers.next_deadline() else { return Ok(()) };
        let after = deadline.as_nanos().div_ceil(1_000_000) as u64;
        if self.timers.last().is_some_and(|(_, earliest)| *earliest <= after) {
            return Ok(());
        }
        let op = self.next_op();
        self.timers.push((op, after));
        self.command(Command::Timer { op, after })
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

    /// The one place where the attempt waits.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        self.look_outside(cx)?;
        loop {
            while let Poll::Ready(Some((op, outcome))) = self.endings.poll_next_unpin(cx) {
                self.propose(op, outcome, cx)?;
            }
            match std::task::ready!(self.journal.poll_next(cx))? {
                Next::Event(event) => return Poll::Ready(Ok(event)),
                Next::Execute(op) => self.execute(op),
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

    fn execute(&mut self, op: Op) {
        let Some(Open { step: Some(step), is_aborted, .. }) = self.open.get_mut(&op) else {
            return;
        };
        let Some(body) = step.body.take() else { return };
        let (running, ending) = body.start(op, &self.token);
        if *is_aborted {
            running.abort();
        }
        step.running = Some(running);
        self.endings.push(ending);
    }

    fn propose(
        &mut self,
        op: Op,
        outcome: Result<Outcome, Error>,
        cx: &mut Context<'_>,
    ) -> Result<(), Error> {
        // In a shutdown a step may end because its surroundings are going, which must not pass for its
        // result. A look after that end interrupts this fiber, if any shutdown began before it.
        self.look_outside(cx)?;
        if FiberHandle::current().is_some_and(|driver| driver.is_interrupted()) {
            return Err(Error::closed());
        }
        let outcome = outcome?;
        if let Some(name) = self.step_that_stopped_unasked(op, &outcome) {
            let message = format!("step `{name}` was interrupted, and not by its workflow");
            return Err(Error::new(ErrorKind::Defect, message));
        }
        self.journal.propose(op, outcome)
    }

    fn step_that_stopped_unasked(&self, op: Op, outcome: &Outcome) -> Option<&str> {
        let open = self.open.get(&op).filter(|open| !open.is_aborted)?;
        Some(&*open.step.as_ref().filter(|_| matches!(outcome, Outcome::Interrupted))?.name)
    }

    async fn deliver(&mut self, event: Event) -> Result<(), Error> {
        self.entries += 1;
        let mut time = event.at().saturating_sub(self.started_at);
        if let Event::Fired { op, .. } = event {
            let place = self.timers.iter().rposition(|(timer, _)| *timer == op);
            // The clock that stamped it may be behind the one that fired it.
            time = time.max(self.timers.remove(place.ok_or_else(|| unasked(op))?).1);
        }
        if let Event::Cancel { .. } = event {
            // Its stamp may be much later than the request, so it goes before any deadline whose timer
            // has not fired. No fiber runs until the clock has moved, for the finalizers' timeouts.
            self.fibers.interrupt();
        }
        self.advance_to(Duration::from_millis(time)).await?;
        match event {
            _ if self.outcome.is_some() => return Ok(()),
            Event::Fired { .. } => return Ok(()),
            Event::Cancel { .. } => {}
            Event::Signal { name, value, .. } => self.requests.lock().keep_signal(name, value),
            Event::Done { op, outcome, .. } => {
                if let Some(name) = self.step_that_stopped_unasked(op, &outcome) {
                    let message = format!(
                        "the code no longer matches its journal, in which step `{name}` \
                         (operation {op}) was interrupted: the code waits for its result"
                    );
                    return Err(Error::new(ErrorKind::Mismatch, message));
                }
                let open = self.open.remove(&op).ok_or_else(|| unasked(op))?;
                self.tickets.remove(&open.ticket);
                _ = self.fibers.enter(|| open.reply.succeed(Arc::new(outcome)));
            }
        }
        self.settle().await
    }

    /// Moves the workflow's clock on. After a time down, many deadlines may lie on the way.
    ///
    /// They fire one by one, so that the shorter of two sleeps still ends first. Each fires as late as
    /// that allows, so that `now` is as nearly right as it can be. The clock cannot go straight to
    /// `time`: a fiber inside `sleep(long).timeout(short)` would find both due.
    async fn advance_to(&mut self, time: Duration) -> Result<(), Error> {
        self.fibers.catch_up_to(time);
        while let Some(deadline) = self.fibers.next_deadline().filter(|due| *due <= time) {
            self.fibers.advance_to(deadline);
            let before_next =
                self.fibers.next_deadline().map(|next| next - Duration::from_nanos(1));
            self.fibers.advance_to(before_next.map_or(time, |latest| latest.min(time)));
            self.settle().await?;
        }
        self.fibers.advance_to(time);
        Ok(())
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
