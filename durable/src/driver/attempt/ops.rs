//! An attempt's steps and calls, from the request to the outcome.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use fibrant::FiberHandle;
use fibrant::sync::Promise;
use futures_util::StreamExt;

use super::{Driver, unasked};
use crate::driver::requests::{Request, Ticket, Work};
use crate::driver::step::{Body, Running};
use crate::error::{Error, ErrorKind};
use crate::journal::{Command, Op, Outcome};
use crate::trace;

pub(super) struct Open {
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
    /// Whether it was open when the run was cancelled. If so it is no compensation of that cancel, and
    /// must not keep the compensation from running.
    is_cancelled: bool,
}

impl Open {
    pub(super) fn note_cancel(&mut self) {
        self.step.iter_mut().for_each(|step| step.is_cancelled = true);
    }

    fn is_cancelled_step(&self) -> bool {
        self.step.as_ref().is_some_and(|step| step.is_cancelled)
    }

    /// The name of the step, if nothing in the journal explains why it ended with `outcome`.
    fn stopped_unasked(&self, outcome: &Outcome) -> Option<&str> {
        let step = self.step.as_ref().filter(|step| !self.is_aborted && !step.is_cancelled)?;
        matches!(outcome, Outcome::Interrupted).then_some(&step.name)
    }
}

impl Driver<'_> {
    pub(super) fn begin(&mut self, request: Request) -> Result<(), Error> {
        let (op, Request { ticket, work, reply, .. }) = (self.next_op(), request);
        let (command, step) = match work {
            Work::Step { name, body } => {
                let command = Command::Step { op, name: name.to_string() };
                (command, Some(Step { name, body: Some(body), running: None, is_cancelled: false }))
            }
            Work::Call { workflow, version, input } => {
                (Command::Call { op, workflow: workflow.to_owned(), version, input }, None)
            }
        };
        self.tickets.insert(ticket, op);
        self.open.insert(op, Open { ticket, reply, is_aborted: false, step });
        self.command(command)
    }

    pub(super) fn abort(&mut self, op: Op) -> Result<(), Error> {
        let open = self.open.get_mut(&op).expect("a ticket is kept only while its op is open");
        open.is_aborted = true;
        match &open.step {
            Some(Step { running: Some(running), .. }) => running.abort(),
            Some(_) => self.journal.abort(op),
            None => self.command(Command::CancelCall { op })?,
        }
        Ok(())
    }

    pub(super) fn execute(&mut self, op: Op) {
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

    /// Runs none of the open steps, as one of them kills the process. Only a cancel lets the run go on.
    pub(super) fn give_up_steps(&mut self) -> Result<(), Error> {
        let steps = self.open.iter().filter_map(|(op, open)| Some((*op, open.step.as_ref()?)));
        let mut steps: Vec<_> = steps.collect();
        steps.sort_unstable_by_key(|(op, _)| *op);
        let mut cancelled = steps.iter().filter(|(_, step)| step.is_cancelled).peekable();
        if cancelled.peek().is_some() {
            return cancelled
                .try_for_each(|(op, _)| self.journal.propose(*op, Outcome::Interrupted));
        }
        let names: Vec<_> = steps.iter().take(8).map(|(_, step)| &*step.name).collect();
        let message = format!(
            "the process has died again and again in step `{}`, while no other run had a step running",
            names.join("` or `")
        );
        Err(Error::new(ErrorKind::Crashed, message))
    }

    pub(super) fn propose(
        &mut self,
        op: Op,
        outcome: Result<Outcome, Error>,
        cx: &mut Context<'_>,
    ) -> Result<(), Error> {
        self.look_outside(cx)?;
        check_no_shutdown()?;
        let open = self.open.get(&op).ok_or_else(|| unasked(op))?;
        let outcome = match outcome {
            Err(error) if error.kind() == ErrorKind::Defect && open.is_cancelled_step() => {
                trace::log(format_args!("a cancelled run goes on to compensate, though {error}"));
                Outcome::Interrupted
            }
            outcome => outcome?,
        };
        if let Some(name) = open.stopped_unasked(&outcome) {
            let message = format!("step `{name}` was interrupted, and not by its workflow");
            return Err(Error::new(ErrorKind::Defect, message));
        }
        self.journal.propose(op, outcome)
    }

    /// Gives the workflow an outcome that has been journaled.
    pub(super) fn complete(&mut self, op: Op, outcome: Outcome) -> Result<(), Error> {
        let open = self.open.get(&op).ok_or_else(|| unasked(op))?;
        if let Some(name) = open.stopped_unasked(&outcome) {
            let message = format!(
                "the code no longer matches its journal, in which step `{name}` \
                 (operation {op}) was interrupted: the code waits for its result"
            );
            return Err(Error::new(ErrorKind::Mismatch, message));
        }
        if let Outcome::Failed(error) = &outcome
            && open.is_cancelled_step()
            && self.format >= 2
        {
            self.requests.lock().failed_at_cancel.insert(open.ticket, error.clone());
        }
        self.tickets.remove(&open.ticket);
        _ = self.fibers.enter(|| open.reply.succeed(Arc::new(outcome)));
        self.open.remove(&op);
        Ok(())
    }

    /// Interrupts the steps that are running, and waits for them. Their values are kept, or a masked
    /// step would do its work twice. Their errors are not, as the interruption may have caused them.
    pub(super) async fn end_steps(&mut self) {
        let mut running: Vec<_> = (self.open.iter().filter(|(_, open)| !open.is_aborted))
            .filter_map(|(op, open)| Some((*op, open.step.as_ref()?.running.as_ref()?)))
            .collect();
        // Not in the map's order, so that a test runtime takes the same turns each time.
        running.sort_unstable_by_key(|(op, _)| *op);
        running.into_iter().for_each(|(_, running)| running.abort());
        poll_fn(|cx| {
            while let Some((op, outcome)) = ready!(self.endings.poll_next_unpin(cx)) {
                // The attempt has its error already.
                _ = self.look_outside(cx);
                if let (Ok(Outcome::Ok(value)), Ok(())) = (outcome, check_no_shutdown()) {
                    self.journal.keep(op, value);
                }
            }
            Poll::Ready(())
        })
        .await;
    }
}

/// In a shutdown a step may end because its surroundings are going, which must not pass for its result.
/// A look outside after that end interrupts this fiber, if any shutdown began before it.
fn check_no_shutdown() -> Result<(), Error> {
    match FiberHandle::current() {
        Some(driver) if driver.is_interrupted() => Err(Error::closed()),
        _ => Ok(()),
    }
}
