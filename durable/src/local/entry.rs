//! The rows of a journal.

use std::collections::{HashMap, VecDeque};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::database::damaged;
use super::info::{StepInfo, StepState, time_of};
use crate::error::Error;
use crate::journal::{self, Command, Event, Outcome, Start};

/// What can be the body of an entry.
pub(super) trait Entry: Serialize + DeserializeOwned {
    const KIND: &'static str;
}

impl Entry for Start {
    const KIND: &'static str = "start";
}

impl Entry for Command {
    const KIND: &'static str = "command";
}

impl Entry for Event {
    const KIND: &'static str = "event";
}

impl Entry for Outcome {
    const KIND: &'static str = "end";
}

pub(super) struct Row {
    pub(super) position: i64,
    pub(super) kind: String,
    /// SQLite has none, and a changed digit in a result would otherwise be replayed as true.
    pub(super) checksum: i64,
    /// As bytes, so that damage to them is found by the checksum.
    pub(super) body: Vec<u8>,
}

pub(super) fn checksum(position: i64, kind: &str, body: &[u8]) -> i64 {
    journal::hash(&[&position.to_le_bytes(), kind.as_bytes(), body]) as i64
}

impl Row {
    pub(super) fn read<T: Entry>(&self) -> Result<T, Error> {
        let Self { position, kind, body, .. } = self;
        if self.checksum != checksum(*position, kind, body) {
            return Err(damaged(format_args!("entry {position} fails its checksum")));
        } else if kind != T::KIND {
            return Err(damaged(format_args!("entry {position} is of the kind `{kind}`")));
        }
        serde_json::from_slice(body).map_err(|why| damaged(format_args!("entry {position}: {why}")))
    }
}

/// A journal, with the position of each entry.
///
/// Commands and events are two sequences, since a signal may be written while the commands that come
/// before it in the run are still on their way.
#[derive(Default)]
pub(super) struct History {
    pub(super) commands: VecDeque<(i64, Command)>,
    pub(super) events: VecDeque<(i64, Event)>,
}

pub(super) fn read_journal(rows: Vec<Row>) -> Result<(Start, History), Error> {
    let (mut start, mut history) = (None, History::default());
    for (position, row) in (0..).zip(rows) {
        match &*row.kind {
            _ if row.position != position => {
                return Err(damaged(format_args!("entry {position} is missing")));
            }
            _ if position == 0 => start = Some(row.read()?),
            Command::KIND => history.commands.push_back((position, row.read()?)),
            Event::KIND => history.events.push_back((position, row.read()?)),
            _ => drop(row.read::<Outcome>()?),
        }
    }
    Ok((start.ok_or_else(|| damaged("the journal is empty"))?, history))
}

pub(super) fn list_steps(rows: Vec<Row>) -> Result<Vec<StepInfo>, Error> {
    let (start, History { commands, events }) = read_journal(rows)?;
    let done = events.into_iter().filter_map(|(_, event)| match event {
        Event::Done { op, at, outcome } => Some((op, (at, outcome))),
        _ => None,
    });
    let mut done: HashMap<_, _> = done.collect();
    let steps = commands.into_iter().filter_map(|(_, command)| {
        let (op, name, callee) = match command {
            Command::Step { op, name } => (op, name, None),
            Command::Call { op, workflow, .. } => {
                (op, workflow, Some(journal::callee_id(&start.token, op)))
            }
            Command::Timer { .. } | Command::CancelCall { .. } => return None,
        };
        let (at, outcome) = done.remove(&op).unzip();
        let (state, result) = match outcome {
            None => (StepState::Started, None),
            Some(Outcome::Ok(json)) => (StepState::Succeeded, Some(json.get().to_owned())),
            Some(Outcome::Failed(json)) => (StepState::Failed, Some(json.get().to_owned())),
            Some(Outcome::Interrupted) => (StepState::Interrupted, None),
            Some(Outcome::Died(message)) => (StepState::Died, Some(message)),
        };
        Some(StepInfo { name, callee, state, result, finished_at: at.map(time_of) })
    });
    Ok(steps.collect())
}
