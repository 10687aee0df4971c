//! The driver's journal, in terms of Restate's commands.
//!
//! Everything that is outstanding is awaited at once, always. That makes the order of events that of
//! Restate's journal, and keeps the server from suspending the invocation under a running step.
//!
//! Timers, calls and a cancel complete with no time. For each, the time is journaled as a run of its own,
//! and the event takes place where *that* completes.
//!
//! A step begins before its command is stored. So the commands must follow from the journal alone, and an
//! attempt cannot add a backlog to note that it is late: the next attempt might not find that note.

use std::collections::{BTreeMap, HashMap};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use restate_sdk_shared_core::{
    CANCEL_NOTIFICATION_HANDLE, NonEmptyValue, NotificationHandle, PayloadOptions, RunExitResult,
    VM, Value,
};
use serde_json::value::RawValue;

use super::connection::{
    CONFLICT, Connection, DIED, FAILED, NOW, Progress, explain, failure, read, target, time,
    to_bytes,
};
use super::signal::{self, Posted, Signal};
use crate::error::Error;
use crate::journal::{self, Command, Event, Journal, Next, Op, Outcome, SignalId, Stamp, Start};
use crate::payload::Json;

pub(super) const RUN_HANDLER: &str = "run";
pub(super) const VERSION_HEADER: &str = "fibrant-version";

pub(super) struct RestateJournal<'a> {
    connection: &'a mut Connection,
    format: u32,
    started_at: Stamp,
    token: String,
    heartbeat: Duration,
    has_heartbeat: bool,
    awaited: BTreeMap<NotificationHandle, Awaited>,
    steps: HashMap<Op, NotificationHandle>,
    calls: HashMap<Op, Call>,
    /// Who sent the last signal, until the workflow has kept it.
    sender: Option<String>,
}

enum Awaited {
    Step(Op),
    Timer(Op),
    Call(Op),
    /// The id of the invocation that a call has started.
    Callee(Op),
    Signal(u64),
    Cancel,
    /// The time for an event.
    Stamp(Box<dyn FnOnce(Stamp) -> Event + Send>),
    Heartbeat,
}

#[derive(Default)]
struct Call {
    invocation: Option<String>,
    is_cancelled: bool,
}

impl<'a> RestateJournal<'a> {
    pub(super) fn new(
        connection: &'a mut Connection,
        start: &Start,
        heartbeat: Duration,
    ) -> Result<Self, Error> {
        if start.format >= 2 {
            signal::offer_receipts(connection)?;
        }
        let signal = (signal::listen(connection, 0)?, Awaited::Signal(0));
        Ok(Self {
            connection,
            format: start.format,
            started_at: start.at,
            token: start.token.clone(),
            heartbeat,
            has_heartbeat: false,
            awaited: BTreeMap::from([(CANCEL_NOTIFICATION_HANDLE, Awaited::Cancel), signal]),
            steps: HashMap::new(),
            calls: HashMap::new(),
            sender: None,
        })
    }

    fn sleep(&mut self, name: String, until: Duration, awaited: Awaited) -> Result<(), Error> {
        let handle = self.connection.vm.sys_sleep(name, until, None).map_err(explain)?;
        self.awaited.insert(handle, awaited);
        Ok(())
    }

    fn run(&mut self, name: String, awaited: Awaited) -> Result<NotificationHandle, Error> {
        let handle = self.connection.vm.sys_run(name).map_err(explain)?.handle;
        self.awaited.insert(handle, awaited);
        Ok(handle)
    }

    fn stamp(&mut self, event: impl FnOnce(Stamp) -> Event + Send + 'static) -> Result<(), Error> {
        self.run(NOW.to_owned(), Awaited::Stamp(Box::new(event))).map(drop)
    }

    /// After its inactivity timeout the server stops sending, and no timer or cancel could reach a long
    /// step. A timer that keeps firing is activity. Replay compares only its name, so its period may change.
    fn keep_alive(&mut self) -> Result<(), Error> {
        if self.steps.is_empty() || std::mem::replace(&mut self.has_heartbeat, true) {
            return Ok(());
        }
        let until = Duration::from_millis(journal::system_time()) + self.heartbeat;
        self.sleep("$heartbeat".to_owned(), until, Awaited::Heartbeat)
    }

    /// Cancels the call once that has been asked for and its invocation is known, in either order.
    fn update_call(&mut self, op: Op, change: impl FnOnce(&mut Call)) -> Result<(), Error> {
        let Some(call) = self.calls.get_mut(&op) else { return Ok(()) };
        change(call);
        match call.invocation.take_if(|_| call.is_cancelled) {
            Some(invocation) => {
                self.connection.vm.sys_cancel_invocation(invocation).map_err(explain)
            }
            None => Ok(()),
        }
    }

    fn complete(&mut self, awaited: Awaited, value: Value) -> Result<Option<Event>, Error> {
        match awaited {
            Awaited::Step(op) => {
                self.steps.remove(&op);
                let (at, outcome) = read(&value)?;
                return Ok(Some(Event::Done { op, at, outcome }));
            }
            Awaited::Signal(index) => {
                let next = signal::listen(self.connection, index + 1)?;
                self.awaited.insert(next, Awaited::Signal(index + 1));
                let Posted { signal: Signal { name, at, value, sender } } = read(&value)?;
                self.sender = sender.filter(|_| self.format >= 2);
                return Ok(Some(Event::Signal { name, at, value }));
            }
            Awaited::Stamp(event) => return read(&value).map(event).map(Some),
            Awaited::Timer(op) => self.stamp(move |at| Event::Fired { op, at })?,
            Awaited::Cancel => self.stamp(|at| Event::Cancel { at })?,
            Awaited::Call(op) => {
                self.calls.remove(&op);
                let outcome = outcome_of_call(value, self.format);
                self.stamp(move |at| Event::Done { op, at, outcome })?;
            }
            Awaited::Callee(op) => {
                if let Value::InvocationId(id) = value {
                    self.update_call(op, |call| call.invocation = Some(id))?;
                }
            }
            Awaited::Heartbeat => self.has_heartbeat = false,
        }
        Ok(None)
    }
}

impl Journal for RestateJournal<'_> {
    fn command(&mut self, command: Command) -> Result<(), Error> {
        match command {
            Command::Step { op, name } => {
                let handle = self.run(name, Awaited::Step(op))?;
                self.steps.insert(op, handle);
                Ok(())
            }
            Command::Timer { op, after } => {
                let until = Duration::from_millis(self.started_at.saturating_add(after));
                // Replay compares only a sleep's name, so the deadline goes there too.
                self.sleep(format!("{after} ms after the start"), until, Awaited::Timer(op))
            }
            Command::Call { op, workflow, version, input } => {
                let id = journal::callee_id(&self.token, op);
                let target = target(&workflow, RUN_HANDLER, &id, (VERSION_HEADER, version));
                let options = PayloadOptions::unstable_serialization();
                let call = self.connection.vm.sys_call(target, to_bytes(&input), None, options);
                let call = call.map_err(explain)?;
                self.awaited.insert(call.invocation_id_notification_handle, Awaited::Callee(op));
                self.awaited.insert(call.call_notification_handle, Awaited::Call(op));
                self.calls.insert(op, Call::default());
                Ok(())
            }
            Command::CancelCall { op } => self.update_call(op, |call| call.is_cancelled = true),
        }
    }

    /// An error is journaled as a value. To Restate a failure would be the end of the attempt.
    fn propose(&mut self, op: Op, outcome: Outcome) -> Result<(), Error> {
        let result = RunExitResult::Success(to_bytes(&(journal::system_time(), outcome)));
        self.connection.propose(self.steps[&op], result)
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Error>> {
        loop {
            self.keep_alive()?;
            match ready!(self.connection.poll_any(self.awaited.keys().copied(), cx))? {
                Progress::Execute(handle) => match self.awaited[&handle] {
                    Awaited::Step(op) => return Poll::Ready(Ok(Next::Execute(op))),
                    _ => self.connection.propose(handle, time())?,
                },
                Progress::Completed(handle, value) => {
                    let awaited = self.awaited.remove(&handle).expect("it was awaited");
                    if let Some(event) = self.complete(awaited, value)? {
                        return Poll::Ready(Ok(Next::Event(event)));
                    }
                }
            }
        }
    }

    fn finish(&mut self, outcome: Outcome) -> Result<(), Error> {
        self.connection.finish(match outcome {
            Outcome::Ok(value) => NonEmptyValue::Success(to_bytes(&value)),
            Outcome::Failed(error) => NonEmptyValue::Failure(failure(FAILED, error)),
            Outcome::Interrupted => NonEmptyValue::Failure(failure(CONFLICT, "cancelled")),
            Outcome::Died(message) => NonEmptyValue::Failure(failure(DIED, message)),
        })
    }

    fn keep_signal(&mut self) -> SignalId {
        if let Some(sender) = self.sender.take() {
            // The state machine keeps an error, and gives it again at the next command.
            _ = signal::send_receipt(self.connection, sender);
        }
        0
    }

    fn keep(&mut self, op: Op, value: Json) {
        // If the connection is what has failed, the step runs again.
        _ = self.propose(op, Outcome::Ok(value));
    }
}

/// Undoes [`RestateJournal::finish`].
fn outcome_of_call(value: Value, format: u32) -> Outcome {
    match value {
        // The server gives a kill the status of a cancel, and format 1 took it for one. The shorter
        // spelling is the server's, for a run that was cancelled before it began.
        Value::Failure(failure) if failure.code == CONFLICT => match &*failure.message {
            "cancelled" | "canceled" => Outcome::Interrupted,
            _ if format == 1 => Outcome::Interrupted,
            "killed" => Outcome::Died("the called run was killed".to_owned()),
            _ => Outcome::Died(failure.message),
        },
        Value::Failure(failure) => match RawValue::from_string(failure.message.clone()) {
            Ok(error) if failure.code == FAILED => Outcome::Failed(error),
            _ => Outcome::Died(failure.message),
        },
        value => read(&value).map_or_else(|error| Outcome::Died(error.to_string()), Outcome::Ok),
    }
}
