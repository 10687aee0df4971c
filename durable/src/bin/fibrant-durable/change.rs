//! The commands that change a run, or copy the file.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use fibrant_durable::limits::MAX_PAYLOAD_BYTES;
use fibrant_durable::{Client, ErrorKind, RunInfo, RunState};
use serde::de::IgnoredAny;
use serde_json::json;

use crate::failure::Failure;
use crate::output::{NO_OWNER, Output};
use crate::read::info;
use crate::words::name;

/// Takes JSON from an argument, or from standard input if that is `-`.
pub fn payload(argument: String, what: &str) -> Result<String, Failure> {
    let mut json = argument;
    if json == "-" {
        json.clear();
        // One byte more, so that what is too long is seen to be.
        let mut input = std::io::stdin().take(MAX_PAYLOAD_BYTES as u64 + 1);
        let read = input.read_to_string(&mut json);
        if input.limit() == 0 {
            let message = format!("the {what} is past the limit of {MAX_PAYLOAD_BYTES} bytes");
            return Err(Failure::new(ErrorKind::TooLarge, message));
        }
        read.map_err(|error| Failure::new(ErrorKind::Payload, format!("the {what}: {error}")))?;
    }
    match serde_json::from_str::<IgnoredAny>(&json) {
        Ok(_) => Ok(json),
        Err(error) => {
            let hint = r#"A string needs quotes that the shell leaves, as in '"Lisbon"'"#;
            Err(Failure::new(
                ErrorKind::Payload,
                format!("the {what} is not JSON: {error}. {hint}"),
            ))
        }
    }
}

/// The library ignores a cancel, a kill or a resume of a finished run. An operator must hear that it came
/// too late, unless the run has ended as was `wanted`. Gives the run.
pub async fn refuse_if_finished(
    client: &Client,
    id: &str,
    wanted: Option<RunState>,
) -> Result<RunInfo, Failure> {
    let run = info(client, id).await?;
    let state = run.state;
    if state.is_finished() && Some(state) != wanted {
        let message = format!("run `{id}` has finished already: its state is {}", name(state));
        return Err(Failure::new(ErrorKind::Finished, message));
    }
    Ok(run)
}

/// Says that a request about a run is on disk. The run may have moved on or been deleted since.
pub async fn report(
    client: &Client,
    id: &str,
    what: &str,
    as_json: bool,
) -> Result<Output, Failure> {
    let has_owner = client.has_owner().await?;
    let state = client.info(id).await?.map(|run| run.state);
    if as_json {
        let state = state.map(name);
        return Ok(Output::json(&json!({ "id": id, "state": state, "has_owner": has_owner })));
    }
    let output = Output::line(format!("{what} `{id}`"));
    Ok(if has_owner || state.is_none_or(RunState::is_finished) {
        output
    } else {
        output.note(NO_OWNER)
    })
}

pub async fn delete_older(
    client: &Client,
    age: Duration,
    as_json: bool,
) -> Result<Output, Failure> {
    let count = client.delete_finished(age).await?;
    Ok(match (as_json, count) {
        (true, _) => Output::json(&json!({ "deleted": count })),
        (false, 1) => Output::line("deleted 1 run"),
        (false, _) => Output::line(format!("deleted {count} runs")),
    })
}

pub async fn backup(client: &Client, to: &Path, as_json: bool) -> Result<Output, Failure> {
    client.backup(to).await?;
    let to = to.to_string_lossy();
    Ok(if as_json {
        Output::json(&json!({ "backup": to }))
    } else {
        Output::line(format!("copied to {to}"))
    })
}
