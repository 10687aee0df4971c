//! Signals, as a numbered row of the workflow's promises.
//!
//! A sender completes the first promise that is still open, and the run always awaits the first that it
//! has not had. So signals keep their order, and one that comes before the run has started is kept.

use restate_sdk_shared_core::{
    NonEmptyValue, NotificationHandle, PayloadOptions, RunExitResult, VM, Value,
};
use serde::{Deserialize, Serialize};

use super::connection::{BAD_INPUT, Connection, explain, failure, read, to_bytes};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Event};
use crate::limits;
use crate::payload::{self, Json};

/// The state that says how many signals the run has had, which senders need not try again.
const RECEIVED: &str = "signals";

#[derive(Serialize, Deserialize)]
struct Signal {
    name: String,
    value: Json,
}

fn promise(index: u64) -> String {
    format!("signal/{index}")
}

/// The run's side. The promise's value is an [`Event`].
pub(super) fn listen(connection: &mut Connection, index: u64) -> Result<NotificationHandle, Error> {
    let vm = &mut connection.vm;
    if index > 0 {
        let (key, options) = (RECEIVED.to_owned(), PayloadOptions::default());
        vm.sys_state_set(key, to_bytes(&index), None, options).map_err(explain)?;
    }
    vm.sys_get_promise(promise(index)).map_err(explain)
}

/// The handler `signal`.
pub(super) async fn send(connection: &mut Connection) -> Result<(), Error> {
    let Signal { name, value } = match parse(&connection.begin().await?.input) {
        Ok(signal) => signal,
        Err(error) => return connection.finish(NonEmptyValue::Failure(failure(BAD_INPUT, error))),
    };
    let now = || Ok(RunExitResult::Success(to_bytes(&journal::system_time())));
    let at = read(&connection.record("$now", now).await?)?;
    let (event, options) =
        (to_bytes(&Event::Signal { name, at, value }), PayloadOptions::default());
    let received =
        connection.vm.sys_state_get(RECEIVED.to_owned(), None, options).map_err(explain)?;
    let first = match connection.wait(received).await? {
        Value::Void => 0,
        count => read(&count)?,
    };
    for index in first.. {
        let event = NonEmptyValue::Success(event.clone());
        let sent = connection.vm.sys_complete_promise(promise(index), event, options);
        match connection.wait(sent.map_err(explain)?).await? {
            Value::Failure(taken) if taken.code == 409 => {}
            Value::Failure(other) => return connection.finish(NonEmptyValue::Failure(other)),
            _ => break,
        }
    }
    connection.finish(NonEmptyValue::Success(to_bytes(&())))
}

fn parse(body: &[u8]) -> Result<Signal, Error> {
    let signal: Signal = serde_json::from_slice(body).map_err(|error| {
        let message = format!(r#"a signal must be {{"name": "...", "value": ...}}: {error}"#);
        Error::new(ErrorKind::Payload, message)
    })?;
    limits::check_name("the signal name", &signal.name)?;
    payload::check_size(signal.value.get().len(), format_args!("signal `{}`", signal.name))?;
    Ok(signal)
}
