//! The command `fibrant-durable`, over [`Client`]. docs/durable-cli.md is its manual.

mod arguments;
mod change;
mod failure;
mod json;
mod output;
mod read;
mod text;
mod timeline;
mod words;

use std::process::ExitCode;

use clap::Parser;
use fibrant::Runtime;
use fibrant_durable::{Client, ErrorKind, RunState};

use crate::arguments::{Arguments, Command, Run};
use crate::change::{payload, refuse_if_finished};
use crate::failure::Failure;
use crate::output::Output;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let as_json = arguments.json;
    block_on(arguments).unwrap_or_else(Output::from).print(as_json)
}

fn block_on(arguments: Arguments) -> Result<Output, Failure> {
    let runtime = Runtime::builder().workers(1).build();
    let runtime = runtime.map_err(|error| Failure::new(ErrorKind::Io, error))?;
    runtime.block_on(execute(arguments)).map_err(|cause| {
        cause
            .into_failure()
            .unwrap_or_else(|cause| Failure::new(ErrorKind::Defect, format!("{cause:?}")))
    })
}

async fn execute(Arguments { file, json: as_json, command }: Arguments) -> Result<Output, Failure> {
    let client = &Client::open(file)?;
    let (what, id) = match command {
        Command::Runs(asked) => return read::runs(client, asked, as_json).await,
        Command::Show(asked) => return read::show(client, asked, as_json).await,
        Command::Backup { to } => return change::backup(client, &to, as_json).await,
        Command::Delete { id: None, older_than } => {
            let age = older_than.expect("clap requires an id or an age");
            return change::delete_older(client, age, as_json).await;
        }
        Command::Delete { id: Some(id), .. } => {
            client.delete(&id).await?;
            ("deleted", id)
        }
        Command::Start { workflow, id, input, version } => {
            client.start_json(&workflow, version, &id, &payload(input, "input")?).await?;
            ("started", id)
        }
        Command::Signal { id, name, value } => {
            client.signal_json(&id, &name, &payload(value, "value")?).await?;
            ("sent the signal to", id)
        }
        Command::Cancel(Run { id }) => {
            refuse_if_finished(client, &id, Some(RunState::Cancelled)).await?;
            client.cancel(&id).await?;
            ("sent a cancel to", id)
        }
        Command::Resume(Run { id }) => {
            let run = refuse_if_finished(client, &id, None).await?;
            let stopped = read::held_up_by(client, &run).await?;
            client.resume(&id).await?;
            (if stopped.is_some() { "resumed" } else { "nothing had stopped" }, id)
        }
        Command::SkipSignal(Run { id }) => {
            client.skip_signal(&id).await?;
            ("skipped the signal, and resumed", id)
        }
        Command::Kill(Run { id }) => {
            refuse_if_finished(client, &id, Some(RunState::Died)).await?;
            client.kill(&id).await?;
            ("killed", id)
        }
    };
    change::report(client, &id, what, as_json).await
}
