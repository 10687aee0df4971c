//! duroxide, which passes each step through two queues and replays the run after it.

use std::sync::Arc;
use std::time::Duration;

use duroxide::providers::sqlite::SqliteProvider;
use duroxide::runtime::registry::ActivityRegistry;
use duroxide::runtime::{Runtime, RuntimeOptions};
use duroxide::{
    ActivityContext, Client, OrchestrationContext, OrchestrationRegistry, OrchestrationStatus,
};

use crate::{Result, Round};

async fn count(
    context: OrchestrationContext,
    steps: String,
) -> std::result::Result<String, String> {
    let number = |text: String| text.parse::<u64>().map_err(|error| error.to_string());
    let mut sum = 0;
    for step in 0..number(steps)? {
        sum += number(context.schedule_activity("count", step.to_string()).await?)?;
    }
    Ok(sum.to_string())
}

pub async fn rate(round: &Round) -> Result<f64> {
    let store = Arc::new(SqliteProvider::new(&round.url, None).await?);
    let activities = ActivityRegistry::builder()
        .register("count", |_: ActivityContext, step: String| async move { Ok(step) })
        .build();
    let orchestrations = OrchestrationRegistry::builder().register("count", count).build();
    // At the default of 100 ms, a sequential run would measure only this interval.
    let mut options = RuntimeOptions {
        dispatcher_min_poll_interval: Duration::from_millis(1),
        ..RuntimeOptions::default()
    };
    options.observability.log_level = "error".to_owned();
    let runtime =
        Runtime::start_with_options(store.clone(), activities, orchestrations, options).await;
    let client = Client::new(store.clone());
    let run = async |id: String| {
        client.start_orchestration(&id, "count", round.steps.to_string()).await?;
        match client.wait_for_orchestration(&id, Duration::from_secs(600)).await? {
            OrchestrationStatus::Completed { output, .. } => Ok(output.parse()?),
            other => Err(format!("run {id} ended as {other:?}").into()),
        }
    };
    let rate = round.measure(store.get_pool(), run).await?;
    runtime.shutdown(Some(0)).await;
    Ok(rate)
}
