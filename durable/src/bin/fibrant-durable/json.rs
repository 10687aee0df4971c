//! The shapes that `--json` prints. Scripts depend on them, so fields may be added but not changed.

use fibrant_durable::{Activity, RunInfo, StepState};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::text::date;
use crate::words::{self, name};

#[derive(Serialize)]
pub struct Run<'a> {
    id: &'a str,
    workflow: &'a str,
    version: u32,
    state: String,
    caller: Option<&'a str>,
    started_at: String,
    finished_at: Option<String>,
    error: Option<Stop>,
}

#[derive(Serialize)]
struct Stop {
    kind: String,
    message: String,
    remedy: Option<&'static str>,
}

impl<'a> From<&'a RunInfo> for Run<'a> {
    fn from(run: &'a RunInfo) -> Self {
        Self {
            id: &run.id,
            workflow: &run.workflow,
            version: run.version,
            state: name(run.state),
            caller: run.caller.as_deref(),
            started_at: date(run.started_at),
            finished_at: run.finished_at.map(date),
            error: run.error.as_ref().map(|error| Stop {
                kind: name(error.kind()),
                message: error.to_string(),
                remedy: words::remedy(run),
            }),
        }
    }
}

#[derive(Serialize)]
pub struct Page<'a> {
    pub runs: Vec<Run<'a>>,
    /// What to give to `--after`, if there are more.
    pub next: Option<&'a str>,
}

#[derive(Serialize)]
pub struct Shown<'a> {
    #[serde(flatten)]
    pub run: Run<'a>,
    pub has_owner: bool,
    pub stopped_callee: Option<Run<'a>>,
    pub timeline: Vec<Row<'a>>,
}

#[derive(Serialize)]
pub struct Row<'a> {
    kind: String,
    name: &'a str,
    started_at: String,
    finished_at: Option<String>,
    due_at: Option<String>,
    state: Option<String>,
    callee: Option<&'a str>,
    /// As it is stored, so that a number keeps all its digits.
    value: Option<&'a RawValue>,
    defect: Option<&'a str>,
}

impl<'a> From<&'a Activity> for Row<'a> {
    fn from(activity: &'a Activity) -> Self {
        let (text, has_died) = (activity.value.as_deref(), activity.state == Some(StepState::Died));
        Self {
            kind: name(activity.kind),
            name: &activity.name,
            started_at: date(activity.started_at),
            finished_at: activity.finished_at.map(date),
            due_at: activity.due_at.map(date),
            state: activity.state.map(name),
            callee: activity.callee.as_deref(),
            value: text.filter(|_| !has_died).and_then(|json| serde_json::from_str(json).ok()),
            defect: text.filter(|_| has_died),
        }
    }
}
