//! A run's journal, drawn as bars on one axis of time.

use std::time::SystemTime;

use fibrant_durable::{Activity, ActivityKind, StepState};

use crate::text::{self, shorten, span};
use crate::words::name;

const WORK: char = '█';
const WAIT: char = '░';
const EVENT: char = '◆';
const LEGEND: &str = "█ step or call   ░ wait   ◆ event";

/// The columns for a name, and for a value.
const TEXT_WIDTH: usize = 40;

struct Row<'a> {
    activity: &'a Activity,
    from: SystemTime,
    to: SystemTime,
}

/// Draws the `last` rows, up to the time that the run finished or else the present.
pub fn draw(
    activities: &[Activity],
    finished_at: Option<SystemTime>,
    last: usize,
    width: usize,
) -> Vec<String> {
    let rows = rows(activities, finished_at.unwrap_or_else(SystemTime::now));
    let (left_out, rows) = rows.split_at(rows.len().saturating_sub(last));
    let Some(from) = rows.iter().map(|row| row.from).min() else { return Vec::new() };
    let axis = Axis { from, to: rows.iter().map(|row| row.to).fold(from, Ord::max), width };
    let start = activities[0].started_at;
    let mut cells = vec![["AT", "WHAT", "", "TOOK", "RESULT"].map(str::to_owned)];
    cells.extend(rows.iter().map(|row| {
        let took = if row.from < row.to { span(row.from, row.to) } else { String::new() };
        [span(start, row.from), row.label(), axis.bar(row), took, row.result(finished_at.is_some())]
    }));
    let mut lines = text::table(&cells);
    if !left_out.is_empty() {
        lines.insert(1, format!("({} earlier rows: raise --last to see them)", left_out.len()));
    }
    lines.extend([String::new(), LEGEND.to_owned()]);
    lines
}

fn rows(activities: &[Activity], end: SystemTime) -> Vec<Row<'_>> {
    // The latest time up to which the run is known to have been busy, or to have had news.
    let mut busy_until = SystemTime::UNIX_EPOCH;
    let row = |activity| {
        let &Activity { kind, started_at, finished_at, due_at, .. } = activity;
        let to = finished_at.unwrap_or(due_at.map_or(end, |due| due.min(end))).max(started_at);
        // The journal has no entry for a wait for a signal, so the idle time before one stands for it.
        let from = match kind {
            ActivityKind::Signal | ActivityKind::SkippedSignal => busy_until.min(started_at),
            _ => started_at,
        };
        // A timer that is still set when a signal comes was that wait's timeout.
        busy_until = busy_until.max(if kind == ActivityKind::Timer { started_at } else { to });
        Row { activity, from, to }
    };
    activities.iter().map(row).collect()
}

impl Row<'_> {
    fn label(&self) -> String {
        let kind = name(self.activity.kind).replace('_', " ");
        shorten(format!("{kind} {}", self.activity.name).trim_end(), TEXT_WIDTH)
    }

    fn result(&self, is_over: bool) -> String {
        let activity = self.activity;
        let state = match (activity.due_at, activity.state) {
            (Some(_), _) if activity.finished_at.is_some() => Some("fired".to_owned()),
            (Some(_), _) if is_over => Some("not reached".to_owned()),
            (Some(due), _) => Some(format!("due at {}", text::date(due))),
            (_, Some(StepState::Started)) if is_over => Some("no result".to_owned()),
            (_, Some(StepState::Started)) => Some("no result yet".to_owned()),
            (_, Some(StepState::Succeeded) | None) => None,
            (_, Some(state)) => Some(name(state)),
        };
        let value = activity.value.as_ref().map(|value| shorten(value, TEXT_WIDTH));
        let callee = activity.callee.as_ref().map(|id| format!("(run {id})"));
        [state, value, callee].into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}

struct Axis {
    from: SystemTime,
    to: SystemTime,
    width: usize,
}

impl Axis {
    fn column(&self, time: SystemTime) -> usize {
        let millis =
            |time: SystemTime| time.duration_since(self.from).unwrap_or_default().as_millis();
        let column = millis(time) * self.width as u128 / millis(self.to).max(1);
        (column as usize).min(self.width - 1)
    }

    /// However short the activity was, its bar has one column.
    fn bar(&self, row: &Row<'_>) -> String {
        let (body, tip) = match row.activity.kind {
            ActivityKind::Step | ActivityKind::Call => (WORK, WORK),
            ActivityKind::Timer => (WAIT, WAIT),
            _ => (WAIT, EVENT),
        };
        let (first, last) = (self.column(row.from), self.column(row.to));
        let cell = |column| match column {
            _ if column == last => tip,
            _ if (first..last).contains(&column) => body,
            _ => ' ',
        };
        format!("|{}|", (0..self.width).map(cell).collect::<String>())
    }
}
