//! What the command calls things, and what it advises.

use std::fmt::Debug;

use fibrant_durable::{ErrorKind, RunInfo, RunState};

pub const STATES: [RunState; 8] = [
    RunState::Queued,
    RunState::Running,
    RunState::Cancelling,
    RunState::Stopped,
    RunState::Succeeded,
    RunState::Failed,
    RunState::Cancelled,
    RunState::Died,
];

/// The name of a variant of one of the library's enums, in snake case. Those enums may grow.
pub fn name(variant: impl Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// What an operator can do about a stopped run.
pub fn remedy(run: &RunInfo) -> Option<&'static str> {
    Some(match run.error.as_ref()?.kind() {
        _ if run.can_skip_signal => {
            "Set the signal aside with `skip-signal`, and then send one of the right type."
        }
        ErrorKind::Defect => {
            "Mend the code and restart the program, or mend what the step needs and `resume`. If a \
             step panics, `cancel` compensates without it."
        }
        ErrorKind::Crashed => {
            "Mend the step that ends the process, and `resume`. Or `cancel`, which compensates \
             without that step."
        }
        ErrorKind::Mismatch => {
            "Restart the program with the code that the run began under, and add the changed code \
             as a new version."
        }
        ErrorKind::Payload => {
            "Restart the program with types that can write the value and read it back."
        }
        ErrorKind::UnknownWorkflow => {
            "Restart the program with that version of the workflow added."
        }
        ErrorKind::TooLarge => {
            "Restart the program with code that keeps within the limit, or end the run with `kill`."
        }
        ErrorKind::DiskFull => {
            "Free some space, as with `delete --older-than`. The run then goes on by itself."
        }
        ErrorKind::Io => "Mend the disk. The run then goes on by itself.",
        ErrorKind::Damaged => "Restore a backup, or end the run with `kill`.",
        _ => "Mend the cause and `resume`, or end the run with `kill`.",
    })
}
