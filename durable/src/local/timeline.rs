//! A journal, as people want to see it.

use std::collections::HashMap;
use std::time::SystemTime;

use super::entry::{self, Entry, Note, Row};
use crate::error::Error;
use crate::info::{Activity, ActivityKind, StepInfo, StepState, time_of};
use crate::journal::{self, Command, Event, Outcome, Stamp};

/// The entry that ends a run has no stamp, so `finished_at` gives that.
pub(super) fn timeline(
    rows: Vec<Row>,
    finished_at: Option<SystemTime>,
) -> Result<Vec<Activity>, Error> {
    let (start, entries) = entry::read(rows)?;
    let value = Some(start.input.get().to_owned());
    let mut all = vec![Activity { value, ..instant(ActivityKind::Start, start.at) }];
    // Where in `all` each op is, and each signal.
    let (mut ops, mut signals, mut now) = (HashMap::new(), HashMap::new(), start.at);
    for entry in entries {
        let (position, entry) = entry?;
        match entry {
            Entry::Command(command) => {
                let open = |kind| Activity { finished_at: None, ..instant(kind, now) };
                let step =
                    |kind, name| Activity { name, state: Some(StepState::Started), ..open(kind) };
                let (op, activity) = match command {
                    Command::Step { op, name } => (op, step(ActivityKind::Step, name)),
                    Command::Call { op, workflow, .. } => {
                        let callee = Some(journal::callee_id(&start.token, op));
                        (op, Activity { callee, ..step(ActivityKind::Call, workflow) })
                    }
                    Command::Timer { op, after } => {
                        let due_at = Some(time_of(start.at.saturating_add(after)));
                        (op, Activity { due_at, ..open(ActivityKind::Timer) })
                    }
                    Command::CancelCall { .. } => continue,
                };
                ops.insert(op, all.len());
                all.push(activity);
            }
            Entry::Event(event) => {
                now = event.at();
                match event {
                    Event::Done { op, outcome, .. } => {
                        ops.get(&op).inspect(|place| end(&mut all[**place], now, Some(outcome)));
                    }
                    Event::Fired { op, .. } => {
                        ops.get(&op).inspect(|place| end(&mut all[**place], now, None));
                    }
                    Event::Signal { name, value, .. } => {
                        signals.insert(position, all.len());
                        let value = Some(value.get().to_owned());
                        all.push(Activity { name, value, ..instant(ActivityKind::Signal, now) });
                    }
                    Event::Cancel { .. } => all.push(instant(ActivityKind::Cancel, now)),
                    Event::Tick { .. } => {}
                }
            }
            Entry::Note(Note::Resumed { at, .. }) => {
                now = at;
                all.push(instant(ActivityKind::Resume, at));
            }
            Entry::Note(Note::Skipped { position, .. }) => {
                signals
                    .get(&position)
                    .inspect(|place| all[**place].kind = ActivityKind::SkippedSignal);
            }
            Entry::End(outcome) => {
                let mut last = instant(ActivityKind::End, now);
                end(&mut last, now, Some(outcome));
                let at = finished_at.unwrap_or(last.started_at);
                all.push(Activity { started_at: at, finished_at: Some(at), ..last });
            }
        }
    }
    Ok(all)
}

pub(super) fn steps(timeline: Vec<Activity>) -> Vec<StepInfo> {
    let step = |Activity { kind, name, finished_at, state, callee, value, .. }| {
        let state = state.filter(|_| kind != ActivityKind::End)?;
        Some(StepInfo { name, callee, state, result: value, finished_at })
    };
    timeline.into_iter().filter_map(step).collect()
}

fn instant(kind: ActivityKind, at: Stamp) -> Activity {
    Activity {
        kind,
        name: String::new(),
        started_at: time_of(at),
        finished_at: Some(time_of(at)),
        due_at: None,
        state: None,
        callee: None,
        value: None,
    }
}

fn end(activity: &mut Activity, at: Stamp, outcome: Option<Outcome>) {
    activity.finished_at = Some(time_of(at));
    (activity.state, activity.value) = match outcome {
        None => return,
        Some(Outcome::Ok(json)) => (Some(StepState::Succeeded), Some(json.get().to_owned())),
        Some(Outcome::Failed(json)) => (Some(StepState::Failed), Some(json.get().to_owned())),
        Some(Outcome::Interrupted) => (Some(StepState::Interrupted), None),
        Some(Outcome::Died(message)) => (Some(StepState::Died), Some(message)),
    };
}
