//! The rows of a journal, and what a replay makes of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::database::damaged;
use crate::error::{Error, ErrorKind};
use crate::journal::{self, Backlog, Command, Event, FORMAT, Outcome, Stamp, Start};

/// The place of an entry in its journal, from zero. That of a signal is its id.
pub(super) type Position = i64;

/// What the engine says about earlier entries, which are themselves never changed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Note {
    /// Nothing acted on the entries between `from` and this one until `at`.
    Resumed { at: Stamp, from: Position },
    /// No wait is to get the signal at `position`.
    Skipped { at: Stamp, position: Position },
}

/// What can be the body of an entry.
pub(super) trait Body: Serialize + DeserializeOwned {
    const KIND: &'static str;
}

impl Body for Start {
    const KIND: &'static str = "start";
}

impl Body for Command {
    const KIND: &'static str = "command";
}

impl Body for Event {
    const KIND: &'static str = "event";
}

impl Body for Note {
    const KIND: &'static str = "note";
}

impl Body for Outcome {
    const KIND: &'static str = "end";
}

pub(super) struct Row {
    pub(super) position: Position,
    pub(super) kind: String,
    /// SQLite has none, and a changed digit in a result would otherwise be replayed as true.
    pub(super) checksum: i64,
    /// As bytes, so that damage to them is found by the checksum.
    pub(super) body: Vec<u8>,
}

pub(super) fn checksum(position: Position, kind: &str, body: &[u8]) -> i64 {
    journal::hash(&[&position.to_le_bytes(), kind.as_bytes(), body]) as i64
}

impl Row {
    pub(super) fn read<T: Body>(&self) -> Result<T, Error> {
        let Self { position, kind, body, .. } = self;
        if self.checksum != checksum(*position, kind, body) {
            return Err(damaged(format_args!("entry {position} fails its checksum")));
        } else if kind != T::KIND {
            return Err(damaged(format_args!("entry {position} is of the kind `{kind}`")));
        }
        // It is as it was written, so a later release knows a variant that this one does not.
        serde_json::from_slice(body).map_err(|why| newer(format_args!("entry {position}: {why}")))
    }
}

fn newer(how: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::NewerFormat, format_args!("a later release wrote the journal: {how}"))
}

/// Any entry but the start.
pub(super) enum Entry {
    Command(Command),
    Event(Event),
    Note(Note),
    End(Outcome),
}

type Placed = (Position, Entry);

/// Checks that a journal is whole. Gives its start, and the other entries with their positions.
pub(super) fn read(
    rows: Vec<Row>,
) -> Result<(Start, impl Iterator<Item = Result<Placed, Error>>), Error> {
    let mut rows = (0..).zip(rows).map(|(position, row)| match row.position == position {
        true => Ok(row),
        false => Err(damaged(format_args!("entry {position} is missing"))),
    });
    let start: Start = rows.next().ok_or_else(|| damaged("the journal is empty"))??.read()?;
    if start.format > FORMAT {
        return Err(newer(format_args!("it has format {}", start.format)));
    }
    let entry = |row: Row| {
        let entry = match &*row.kind {
            Command::KIND => Entry::Command(row.read()?),
            Event::KIND => Entry::Event(row.read()?),
            Note::KIND => Entry::Note(row.read()?),
            _ => Entry::End(row.read()?),
        };
        Ok((row.position, entry))
    };
    Ok((start, rows.map(move |row| row.and_then(entry))))
}

/// A journal, with the position of each entry, and with its notes applied.
///
/// Commands and events are two sequences, since a signal may be written while the commands that come
/// before it in the run are still on their way.
#[derive(Default)]
pub(super) struct History {
    pub(super) commands: VecDeque<(Position, Command)>,
    pub(super) events: VecDeque<(Position, Event)>,
    /// By where each begins.
    pub(super) backlogs: BTreeMap<Position, Backlog>,
    pub(super) skipped: BTreeSet<Position>,
}

impl History {
    pub(super) fn of(rows: Vec<Row>) -> Result<(Start, Self), Error> {
        let (mut history, mut resumed) = (Self::default(), BTreeMap::new());
        let (start, entries) = read(rows)?;
        for entry in entries {
            match entry? {
                (position, Entry::Command(command)) => {
                    history.commands.push_back((position, command))
                }
                (position, Entry::Event(event)) => history.events.push_back((position, event)),
                (position, Entry::Note(Note::Resumed { at, from })) if start.format >= 2 => {
                    history.events.push_back((position, Event::Tick { at }));
                    // A run that stopped again before it acted has a later note for the same backlog.
                    resumed.insert(from, (at, position));
                }
                (_, Entry::Note(Note::Skipped { position, .. })) => {
                    _ = history.skipped.insert(position)
                }
                (_, Entry::Note(Note::Resumed { .. }) | Entry::End(_)) => {}
            }
        }
        resumed.into_iter().for_each(|(from, (at, end))| history.gather_backlog(from, end, at));
        Ok((start, history))
    }

    fn place_of(&self, position: Position) -> usize {
        self.events.partition_point(|(earlier, _)| *earlier < position)
    }

    /// Takes the signals out of the events, up to any cancel. They lose their times: each sender was told
    /// `Ok`, so none must be too late for a deadline whose timer has not fired.
    fn gather_backlog(&mut self, from: Position, end: Position, at: Stamp) {
        let (places, mut signals) = (self.place_of(from.min(end))..self.place_of(end), Vec::new());
        for (position, event) in self.events.range_mut(places) {
            match event {
                Event::Cancel { .. } => break,
                Event::Done { .. } | Event::Fired { .. } => {}
                Event::Signal { .. } | Event::Tick { .. } => {
                    let old = std::mem::replace(event, Event::Tick { at: 0 });
                    if let Event::Signal { name, value, .. } = old {
                        signals.push((*position, name, value));
                    }
                }
            }
        }
        self.backlogs.insert(from, Backlog { at, signals });
    }
}
