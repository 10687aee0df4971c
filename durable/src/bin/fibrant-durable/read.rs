//! The commands that only read: `runs` and `show`.

use std::time::SystemTime;

use fibrant_durable::{Activity, ActivityKind, Client, RunFilter, RunInfo, RunState};

use crate::arguments::{Runs, Show};
use crate::failure::Failure;
use crate::output::{NO_OWNER, Output};
use crate::text::{self, date, shorten, span};
use crate::words::{self, name};
use crate::{json, timeline};

/// The columns for a stopped run's cause in a list, and for an input or a result.
const CAUSE_WIDTH: usize = 60;
const VALUE_WIDTH: usize = 200;

pub async fn info(client: &Client, id: &str) -> Result<RunInfo, Failure> {
    client.info(id).await?.ok_or_else(|| Failure::unknown_run(id))
}

/// The stopped run that holds this one up, which may be itself or one that it has called at any depth.
pub async fn held_up_by(client: &Client, run: &RunInfo) -> Result<Option<RunInfo>, Failure> {
    if run.state == RunState::Stopped || run.state.is_finished() {
        return Ok(Some(run).filter(|run| !run.state.is_finished()).cloned());
    }
    for stopped in client.list(&RunFilter::new().state(RunState::Stopped)).await? {
        let mut caller = stopped.caller.clone();
        while let Some(id) = caller {
            if id == run.id {
                return Ok(Some(stopped));
            }
            caller = client.info(&id).await?.and_then(|run| run.caller);
        }
    }
    Ok(None)
}

pub async fn runs(client: &Client, asked: Runs, as_json: bool) -> Result<Output, Failure> {
    let limit = asked.limit.get();
    // One more, to know whether there is a next page.
    let mut filter = RunFilter::new().limit(limit.saturating_add(1));
    filter = asked.state.into_iter().fold(filter, RunFilter::state);
    filter = asked.workflow.iter().fold(filter, |filter, name| filter.workflow(name));
    filter = asked.after.iter().fold(filter, |filter, id| filter.after(id));
    if asked.newest_first {
        filter = filter.newest_first();
    }
    let found = client.list(&filter).await?;
    let runs = &found[..limit.min(found.len())];
    let next = runs.last().filter(|_| found.len() > limit).map(|run| &*run.id);
    if as_json {
        return Ok(Output::json(&json::Page { runs: runs.iter().map(Into::into).collect(), next }));
    }
    if runs.is_empty() {
        return Ok(Output::default().note("no runs"));
    }
    let now = SystemTime::now();
    let mut rows =
        vec![["ID", "WORKFLOW", "VERSION", "STATE", "STARTED", "TOOK", "CAUSE"].map(str::to_owned)];
    rows.extend(runs.iter().map(|run| {
        [
            run.id.clone(),
            run.workflow.clone(),
            run.version.to_string(),
            name(run.state),
            date(run.started_at),
            span(run.started_at, run.finished_at.unwrap_or(now)),
            cause(run).map(|cause| shorten(&cause, CAUSE_WIDTH)).unwrap_or_default(),
        ]
    }));
    let more = next.map(|id| format!("there are more: add --after {id}"));
    Ok(more.into_iter().fold(Output::lines(text::table(&rows)), Output::note))
}

pub async fn show(client: &Client, asked: Show, as_json: bool) -> Result<Output, Failure> {
    let run = info(client, &asked.id).await?;
    let has_owner = client.has_owner().await?;
    let callee = held_up_by(client, &run).await?.filter(|stopped| stopped.id != run.id);
    // A run whose journal is damaged still has a cause and a remedy to show.
    let (activities, failure) = match client.timeline(&asked.id).await {
        Ok(activities) => (activities, None),
        Err(error) => (Vec::new(), Some(error.into())),
    };
    if as_json {
        let timeline = activities.iter().map(Into::into).collect();
        let shown = json::Shown {
            run: (&run).into(),
            has_owner,
            stopped_callee: callee.as_ref().map(Into::into),
            timeline,
        };
        return Ok(Output { failure, ..Output::json(&shown) });
    }
    let mut lines = summary(&run, callee.as_ref(), &activities);
    lines.push(String::new());
    lines.extend(timeline::draw(
        &activities,
        run.finished_at,
        asked.last.get(),
        asked.width.into(),
    ));
    let output = Output { failure, ..Output::lines(lines) };
    Ok(if has_owner || run.state.is_finished() { output } else { output.note(NO_OWNER) })
}

/// Without the part that only says which run has stopped.
fn cause(run: &RunInfo) -> Option<String> {
    let message = run.error.as_ref()?.to_string();
    let preamble = format!("run `{}` has stopped: ", run.id);
    Some(message.strip_prefix(&preamble).unwrap_or(&message).to_owned())
}

fn summary(
    run: &RunInfo,
    stopped_callee: Option<&RunInfo>,
    activities: &[Activity],
) -> Vec<String> {
    let value_of = |kind| {
        let activity = activities.iter().find(|activity| activity.kind == kind)?;
        Some(shorten(activity.value.as_ref()?, VALUE_WIDTH))
    };
    let stopped = stopped_callee.unwrap_or(run);
    let fields = [
        ("run", Some(run.id.clone())),
        ("workflow", Some(format!("{}, version {}", run.workflow, run.version))),
        ("called by", run.caller.clone()),
        ("state", Some(name(run.state))),
        ("started", Some(date(run.started_at))),
        ("finished", run.finished_at.map(date)),
        ("input", value_of(ActivityKind::Start)),
        ("result", value_of(ActivityKind::End)),
        ("waits for", stopped_callee.map(|callee| format!("the stopped run {}", callee.id))),
        ("cause", cause(stopped)),
        ("remedy", words::remedy(stopped).map(str::to_owned)),
    ];
    let rows = fields.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?]));
    text::table(&rows.collect::<Vec<_>>())
}
