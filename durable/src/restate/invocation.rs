//! The handler `run`: one attempt of one run.

use std::time::Duration;

use restate_sdk_shared_core::{Input, NonEmptyValue, RunExitResult, Value};
use serde::{Deserialize, Serialize};

use super::connection::{BAD_INPUT, Connection, failure, header, read, to_bytes};
use super::journal::{RestateJournal, VERSION_HEADER};
use crate::error::{Error, ErrorKind};
use crate::journal::{self, FORMAT, Stamp, Start};
use crate::payload::{self, Json};
use crate::workflows::Workflows;
use crate::{driver, trace};

/// The result of the first command. The input is in Restate's journal already.
#[derive(Serialize, Deserialize)]
struct Beginning {
    format: u32,
    version: u32,
    at: Stamp,
    seed: u64,
}

/// The part of a [`Beginning`] that every format has.
#[derive(Deserialize)]
struct Format {
    format: u32,
}

pub(super) async fn run(
    connection: &mut Connection,
    workflows: &Workflows,
    name: &str,
    input: &Input,
    heartbeat: Duration,
) -> Result<(), Error> {
    let beginning = connection.record("$start", || begin(workflows, name, input)).await?;
    if let Value::Failure(refusal) = beginning {
        return connection.finish(NonEmptyValue::Failure(refusal));
    }
    let Format { format } = read(&beginning)?;
    if format > FORMAT {
        let message =
            format!("the journal has format {format}, and this release reads up to {FORMAT}");
        return Err(Error::new(ErrorKind::NewerFormat, message));
    }
    let Beginning { version, at, seed, .. } = read(&beginning)?;
    let code = &workflows.find(name, version)?.code;
    // With the time, as an id that is used again after its retention may get the same invocation id.
    let token = format!("{}{at:x}", input.invocation_id);
    let start = Start { format, at, seed, token, input: json_of(input)? };
    let mut journal = RestateJournal::new(connection, &start, heartbeat)?;
    let attempt = driver::attempt(&mut journal, code, start, workflows.max_entries);
    trace::in_run(name, version, &input.key, attempt).await
}

/// Chooses the version. Bad input is refused for good here, where nothing has been done yet.
fn begin(workflows: &Workflows, name: &str, input: &Input) -> Result<RunExitResult, Error> {
    let refuse = |why: String| Ok(RunExitResult::TerminalFailure(failure(BAD_INPUT, why)));
    let asked = header(input, VERSION_HEADER);
    let highest = workflows.versions[name].keys().copied().max().unwrap_or(0);
    let Ok(version) = asked.map_or(Ok(highest), str::parse) else {
        return refuse(format!("the header `{VERSION_HEADER}` must be a number"));
    };
    let definition = workflows.find(name, version)?;
    if let Err(error) = json_of(input).and_then(|json| (definition.check_input)(&json)) {
        return refuse(error.to_string());
    }
    let (at, seed) = (journal::system_time(), input.random_seed);
    Ok(RunExitResult::Success(to_bytes(&Beginning { format: FORMAT, version, at, seed })))
}

/// An empty body is `null`.
fn json_of(input: &Input) -> Result<Json, Error> {
    payload::check_size(input.input.len(), "the input")?;
    let bytes = if input.input.is_empty() { &b"null"[..] } else { &input.input };
    serde_json::from_slice(bytes)
        .map_err(|error| Error::new(ErrorKind::Payload, format!("the input is not JSON: {error}")))
}
