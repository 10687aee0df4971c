//! durare, which writes a row for each step and replays nothing while a run is in memory.

use std::sync::Arc;
use std::time::Duration;

use durare::{DurableContext, DurableEngine, SqliteProvider, WorkflowOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};

use crate::{Result, Round};

async fn count(context: DurableContext, steps: u64) -> durare::Result<u64> {
    let mut sum = 0;
    for step in 0..steps {
        sum += context.step("count", || async move { Ok(step) }).await?;
    }
    Ok(sum)
}

pub async fn rate(round: &Round) -> Result<f64> {
    // The settings of `SqliteProvider::connect`, which does not give its pool. Its busy timeout of five
    // seconds is raised, so that no run fails while it waits for the others' syncs.
    let options = round.url.parse::<SqliteConnectOptions>()?.foreign_keys(true);
    let options =
        options.journal_mode(SqliteJournalMode::Wal).busy_timeout(Duration::from_secs(60));
    let pool = SqlitePoolOptions::new().max_connections(5).connect_with(options).await?;
    let mut engine = DurableEngine::new(Arc::new(SqliteProvider::from_pool(pool.clone()))).await?;
    engine.register("count", count);
    let run = async |id: String| {
        let handle = engine.start("count", round.steps, WorkflowOptions::with_id(id)).await?;
        Ok(handle.await?)
    };
    let rate = round.measure(&pool, run).await?;
    engine.shutdown(Duration::from_secs(1)).await?;
    Ok(rate)
}
