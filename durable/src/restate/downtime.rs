//! Noting when a run goes on after a stop, so that the waits which it then begins have their full length.
//!
//! The server does not say that it has paused a run. It shows only in that an event is old when the
//! workflow first acts on it. A replay must find the same time at the same event, so the time is journaled.
//!
//! An event has been acted on if any command follows it. A wait that begins while an earlier timer is set
//! makes no command, so a note stands in for one. Otherwise that wait would begin again at each replay.
//!
//! Restate has no command for a note. Clearing a state that is never set stands for one, and its key is the text.

use std::collections::HashMap;

use restate_sdk_shared_core::VM;

use super::connection::{Connection, explain};
use crate::error::Error;
use crate::journal::{self, Event, Stamp};

/// The number of the event and the time follow.
const PREFIX: &str = "$resumed ";
const ACTED: &str = "$acted";

/// The age, in milliseconds, up to which an event has only been on its way.
const TOLERANCE: Stamp = 1000;

pub(super) struct Downtime {
    /// The notes in the journal.
    recorded: HashMap<u64, Stamp>,
    /// The start is event 0.
    event: u64,
    /// The latest time that the workflow knows of.
    present: Stamp,
    unwritten: Option<String>,
    /// The timers whose events are still to come.
    timers: usize,
    /// The index of the last command before the event, until the workflow has acted on that.
    command_before: Option<i64>,
}

impl Downtime {
    pub(super) fn new(started_at: Stamp, cleared_keys: &[String]) -> Self {
        let note = |key: &String| {
            let (event, at) = key.strip_prefix(PREFIX)?.split_once(' ')?;
            Some((event.parse().ok()?, at.parse().ok()?))
        };
        let recorded = cleared_keys.iter().filter_map(note).collect();
        Self {
            recorded,
            event: 0,
            present: started_at,
            unwritten: None,
            timers: 0,
            command_before: None,
        }
    }

    pub(super) fn count_timer(&mut self) {
        self.timers += 1;
    }

    pub(super) fn count_event(&mut self, event: &Event) {
        self.event += 1;
        self.present = self.present.max(event.at());
        self.timers -= usize::from(matches!(event, Event::Fired { .. }));
    }

    /// When the run went on, if it had been stopped before it could act on the last event.
    pub(super) fn resumed_at(&mut self, connection: &Connection) -> Option<Stamp> {
        self.command_before = Some(connection.vm.last_command_index());
        // With commands left to replay, an earlier attempt has acted on this event.
        let is_late = |now: &Stamp| {
            !connection.vm.state().is_replaying() && now.saturating_sub(self.present) > TOLERANCE
        };
        let at =
            self.recorded.remove(&self.event).or(Some(journal::system_time()).filter(is_late))?;
        self.present = self.present.max(at);
        self.unwritten = Some(format!("{PREFIX}{} {at}", self.event));
        Some(at)
    }

    /// Call it once the workflow has acted on the event. An attempt that stops there again must write
    /// nothing, or the rest of the stop would count.
    pub(super) fn write(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let Some(key) = self.unwritten.take() else { return Ok(()) };
        connection.vm.sys_state_clear(key, None).map_err(explain)
    }

    /// Call it when the workflow waits again.
    pub(super) fn mark_as_acted_on(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let has_no_command = self.command_before.take() == Some(connection.vm.last_command_index());
        if has_no_command && self.timers > 0 {
            connection.vm.sys_state_clear(ACTED.to_owned(), None).map_err(explain)?;
        }
        Ok(())
    }
}
