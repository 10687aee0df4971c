//! One writer for the row, while senders compete.
//!
//! If each of fifty senders tried promise after promise, they would make 1,275 tries between them. So a
//! sender whose first try fails hands its signal to a relay, which remembers where the row ends.
//!
//! A relay is another invocation of the handler `signal`, so that nothing more must be registered. Time is
//! divided into periods, and an idempotency key gives all senders of a period the same relay. The clock
//! only spreads the work: two relays at once are as correct as two senders.

use std::time::Duration;

use restate_sdk_shared_core::{
    Input, NonEmptyValue, PayloadOptions, Target, TerminalFailure, VM, Value,
};
use serde::{Deserialize, Serialize};

use super::{Posted, SIGNAL_HANDLER, is_complete, promise, received, try_post};
use crate::error::{Error, ErrorKind};
use crate::journal::Stamp;
use crate::restate::connection::{Connection, explain, header, read, target, to_bytes};

/// Marks an invocation as a relay. Its value is the end of the relay's period.
const HEADER: &str = "fibrant-relay";
const PERIOD: Stamp = 10_000;

/// The names of Restate's own signals, to a relay and back.
const REQUEST: &str = "post";
const REPLY: &str = "posted";

#[derive(Serialize, Deserialize)]
struct Request<P> {
    reply_to: String,
    posted: P,
}

/// Has a relay post the signal. It fails only if that relay does, as when it is killed.
pub(super) async fn post(
    connection: &mut Connection,
    workflow: &str,
    input: &Input,
    posted: &Posted,
) -> Result<Result<(), TerminalFailure>, Error> {
    let reply = connection.vm.create_signal_handle(REPLY.to_owned()).map_err(explain)?;
    let request = Request { reply_to: input.invocation_id.clone(), posted };
    let (mut now, mut end) = (posted.signal.at, 0);
    loop {
        end = (now.max(end) / PERIOD + 1) * PERIOD;
        let relay = Target {
            idempotency_key: Some(format!("{HEADER}-{end}")),
            ..target(workflow, SIGNAL_HANDLER, &input.key, (HEADER, end))
        };
        let call = connection.vm.sys_call(relay, to_bytes(&()), None, PayloadOptions::default());
        let call = call.map_err(explain)?;
        let id = connection.wait(call.invocation_id_notification_handle).await?;
        let Value::InvocationId(id) = id else {
            return Err(Error::new(ErrorKind::Io, format!("a relay has the id {id:?}")));
        };
        connection.notify(id, REQUEST, &request)?;
        match connection.first(&[reply, call.call_notification_handle]).await? {
            (first, _) if first == reply => return Ok(Ok(())),
            (_, Value::Failure(failure)) => return Ok(Err(failure)),
            // A relay's replies arrive before its end, so it never saw the request.
            _ => now = read(&connection.record_time().await?)?,
        }
    }
}

/// The end of its period, if this invocation is a relay.
pub(super) fn period_of(input: &Input) -> Option<Stamp> {
    header(input, HEADER)?.parse().ok()
}

pub(super) async fn serve(connection: &mut Connection, end: Stamp) -> Result<(), Error> {
    let end = connection.vm.sys_sleep("$period".to_owned(), Duration::from_millis(end), None);
    let end = end.map_err(explain)?;
    let mut next = received(connection).await?;
    loop {
        let request = connection.vm.create_signal_handle(REQUEST.to_owned()).map_err(explain)?;
        let (first, request) = connection.first(&[request, end]).await?;
        if first == end {
            return connection.finish(NonEmptyValue::Success(to_bytes(&())));
        }
        let Request { reply_to, posted } = read(&request)?;
        while !try_post(connection, next, &posted).await? {
            next = first_open_after(connection, next).await?;
        }
        next += 1;
        connection.notify(reply_to, REPLY, &())?;
    }
}

/// Doubles its stride and then halves it, since a run that is stopped may have left a long row unread.
async fn first_open_after(connection: &mut Connection, mut taken: u64) -> Result<u64, Error> {
    let mut stride = 1;
    while is_complete(connection, promise(taken + stride)).await? {
        taken += stride;
        stride *= 2;
    }
    while stride > 1 {
        stride /= 2;
        if is_complete(connection, promise(taken + stride)).await? {
            taken += stride;
        }
    }
    Ok(taken + 1)
}
