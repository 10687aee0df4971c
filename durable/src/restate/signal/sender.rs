//! The handler `signal`: post the signal, and then find out whether the run has got it.

use std::time::Duration;

use restate_sdk_shared_core::{
    AttachInvocationTarget, Input, NonEmptyValue, NotificationHandle, RunExitResult,
    TerminalFailure, VM, Value,
};
use serde::{Deserialize, Serialize};

use super::{Posted, RECEIPT, SENDS_RECEIPTS, Signal, is_complete, received, relay, try_post};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Stamp};
use crate::limits;
use crate::payload::{self, Json};
use crate::restate::connection::{
    BAD_INPUT, Connection, DIED, FINISHED, NOW, explain, failure, read, to_bytes,
};

/// The server's answer about a run that nobody has started. No run ends with it.
const NOT_FOUND: u16 = 404;

/// How long a sender waits for its receipt, in milliseconds. After each, it asks if the run has finished.
const PAUSES: [Stamp; 3] = [250, 1000, 4000];

#[derive(Deserialize)]
struct Body {
    name: String,
    value: Json,
}

/// The result of the first command, which also tells the rules that the invocation began under.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Beginning {
    Format1(Stamp),
    Format2 { at: Stamp },
}

pub(in crate::restate) async fn handle(
    connection: &mut Connection,
    workflow: &str,
    input: &Input,
) -> Result<(), Error> {
    if let Some(end) = relay::period_of(input) {
        return relay::serve(connection, end).await;
    }
    let result = match parse(&input.input) {
        Ok(body) => send(connection, workflow, input, body).await?,
        Err(error) => Err(failure(BAD_INPUT, error)),
    };
    connection.finish(match result {
        Ok(()) => NonEmptyValue::Success(to_bytes(&())),
        Err(refusal) => NonEmptyValue::Failure(refusal),
    })
}

fn parse(body: &[u8]) -> Result<Body, Error> {
    let body: Body = serde_json::from_slice(body).map_err(|error| {
        let message = format!(r#"a signal must be {{"name": "...", "value": ...}}: {error}"#);
        Error::new(ErrorKind::Payload, message)
    })?;
    limits::check_name("the signal name", &body.name)?;
    payload::check_size(body.value.get().len(), format_args!("signal `{}`", body.name))?;
    Ok(body)
}

async fn send(
    connection: &mut Connection,
    workflow: &str,
    input: &Input,
    Body { name, value }: Body,
) -> Result<Result<(), TerminalFailure>, Error> {
    let begin = || {
        let beginning = Beginning::Format2 { at: journal::system_time() };
        Ok(RunExitResult::Success(to_bytes(&beginning)))
    };
    let beginning = read(&connection.record(NOW, begin).await?)?;
    let mut index = received(connection).await?;
    let at = match beginning {
        Beginning::Format2 { at } => at,
        Beginning::Format1(at) => {
            let posted = Posted { signal: Signal { name, at, value, sender: None } };
            while !try_post(connection, index, &posted).await? {
                index += 1;
            }
            return Ok(Ok(()));
        }
    };

    // Before the post. After it, a run of format 1 could have finished because of this signal.
    let output = ask_for_output(connection, workflow, &input.key)?;
    if has_finished(&connection.wait(output).await?) {
        return Ok(Err(refusal(&input.key)));
    }
    let sender = Some(input.invocation_id.clone());
    let posted = Posted { signal: Signal { name, at, value, sender } };
    if !try_post(connection, index, &posted).await?
        && let Err(why) = relay::post(connection, workflow, input, &posted).await?
    {
        let message = format!(
            "the signal may or may not have been kept: its relay ended with: {}",
            why.message
        );
        return Ok(Err(failure(DIED, message)));
    }
    // After the post, or a run could begin and end between the two.
    let expects_receipt = is_complete(connection, SENDS_RECEIPTS.to_owned()).await?;
    if expects_receipt && has_finished_without_it(connection, workflow, &input.key).await? {
        return Ok(Err(refusal(&input.key)));
    }
    Ok(Ok(()))
}

/// Waits for the receipt, but not for good: a stopped run sends none, and keeps its signals.
///
/// It polls, since the server would keep each sender that attached to the run until the run's end.
async fn has_finished_without_it(
    connection: &mut Connection,
    workflow: &str,
    key: &str,
) -> Result<bool, Error> {
    let receipt = connection.vm.create_signal_handle(RECEIPT.to_owned()).map_err(explain)?;
    for pause in PAUSES {
        let until = Duration::from_millis(journal::system_time() + pause);
        let pause = connection.vm.sys_sleep("$receipt".to_owned(), until, None).map_err(explain)?;
        if connection.first(&[receipt, pause]).await?.0 == receipt {
            return Ok(false);
        }
        let output = ask_for_output(connection, workflow, key)?;
        // The run sent any receipt before its output, and the server delivers them in that order.
        let (first, answer) = connection.first(&[receipt, output]).await?;
        if first == receipt || has_finished(&answer) {
            return Ok(first != receipt);
        }
    }
    Ok(false)
}

fn ask_for_output(
    connection: &mut Connection,
    workflow: &str,
    key: &str,
) -> Result<NotificationHandle, Error> {
    let (name, key) = (workflow.to_owned(), key.to_owned());
    let run = AttachInvocationTarget::WorkflowId { name, key, scope: None };
    connection.vm.sys_get_invocation_output(run).map_err(explain)
}

fn has_finished(output: &Value) -> bool {
    !matches!(output, Value::Void | Value::Failure(TerminalFailure { code: NOT_FOUND, .. }))
}

fn refusal(key: &str) -> TerminalFailure {
    failure(FINISHED, format!("run `{key}` has finished, and takes no more signals"))
}
