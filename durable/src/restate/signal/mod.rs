//! Signals, as a numbered row of the workflow's promises.
//!
//! A sender completes the first promise that is still open, and the run always awaits the first that it
//! has not had. So signals keep their order, and one that comes before the run has started is kept.
//!
//! 1. This file is the row, and the run's side of it.
//! 2. [`relay`]: senders that compete for the row queue up here.
//! 3. [`sender`]: the handler `signal`.

mod relay;
mod sender;

use restate_sdk_shared_core::{NonEmptyValue, NotificationHandle, PayloadOptions, VM, Value};
pub(super) use sender::handle;
use serde::{Deserialize, Serialize};

use super::connection::{CONFLICT, Connection, explain, read, to_bytes};
use crate::error::{Error, ErrorKind};
use crate::journal::Stamp;
use crate::payload::Json;

pub(super) const SIGNAL_HANDLER: &str = "signal";

/// The state that says how many signals the run has had, which senders need not try again.
const RECEIVED: &str = "signals";
/// The promise that says that the run has begun, and sends receipts. A run of format 1 sends none. It is
/// no state, since a sender sees those as they were when its attempt began.
const SENDS_RECEIPTS: &str = "receipts";
/// The name of Restate's own signal that tells a sender that the workflow can take its value.
const RECEIPT: &str = "receipt";

/// The value of a promise in the row.
#[derive(Serialize, Deserialize)]
pub(super) struct Posted {
    pub(super) signal: Signal,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Signal {
    pub(super) name: String,
    pub(super) at: Stamp,
    pub(super) value: Json,
    /// The invocation that waits for a receipt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) sender: Option<String>,
}

fn promise(index: u64) -> String {
    format!("signal/{index}")
}

/// Awaits the promise at `index`, whose value is [`Posted`].
pub(super) fn listen(connection: &mut Connection, index: u64) -> Result<NotificationHandle, Error> {
    if index > 0 {
        connection.set_state(RECEIVED, &index)?;
    }
    connection.vm.sys_get_promise(promise(index)).map_err(explain)
}

pub(super) fn offer_receipts(connection: &mut Connection) -> Result<(), Error> {
    let (value, options) = (NonEmptyValue::Success(to_bytes(&())), PayloadOptions::default());
    connection
        .vm
        .sys_complete_promise(SENDS_RECEIPTS.to_owned(), value, options)
        .map(drop)
        .map_err(explain)
}

pub(super) fn send_receipt(connection: &mut Connection, sender: String) -> Result<(), Error> {
    connection.notify(sender, RECEIPT, &())
}

/// An index before which every promise is complete.
async fn received(connection: &mut Connection) -> Result<u64, Error> {
    match connection.state(RECEIVED).await? {
        Value::Void => Ok(0),
        count => read(&count),
    }
}

async fn is_complete(connection: &mut Connection, promise: String) -> Result<bool, Error> {
    let peek = connection.vm.sys_peek_promise(promise).map_err(explain)?;
    Ok(connection.wait(peek).await? != Value::Void)
}

/// Completes the promise at `index`, unless another sender has. Every earlier one must be complete, or
/// the run would wait at the gap.
async fn try_post(connection: &mut Connection, index: u64, posted: &Posted) -> Result<bool, Error> {
    let (value, options) = (to_bytes(posted), PayloadOptions::default());
    let sent =
        connection.vm.sys_complete_promise(promise(index), NonEmptyValue::Success(value), options);
    match connection.wait(sent.map_err(explain)?).await? {
        Value::Failure(taken) if taken.code == CONFLICT => Ok(false),
        Value::Failure(other) => Err(Error::new(ErrorKind::Io, other.message)),
        _ => Ok(true),
    }
}
