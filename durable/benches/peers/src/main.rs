//! One round of the benchmark on another engine. `benches/durable/peers.rs` builds and runs this.
//!
//! It takes the engine, SQLite's `synchronous` setting, the number of runs, the steps in each and the path
//! of a new file. Its last line is the steps a second, from the starts of the runs to their results.

mod on_durare;
mod on_duroxide;

use std::error::Error;
use std::time::Instant;

use futures_util::future::try_join_all;
use sqlx::SqlitePool;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Round {
    synchronous: String,
    runs: u64,
    steps: u64,
    url: String,
}

impl Round {
    /// Sets `synchronous` on every connection that the pool can have.
    async fn configure(&self, pool: &SqlitePool) -> Result<()> {
        let all = (0..pool.options().get_max_connections()).map(|_| pool.acquire());
        for mut connection in try_join_all(all).await? {
            let pragma = format!("PRAGMA synchronous = {}", self.synchronous);
            sqlx::query(&pragma).execute(&mut *connection).await?;
        }
        Ok(())
    }

    /// Times the runs side by side, and checks their sums and that the setting has held.
    async fn measure(
        &self,
        pool: &SqlitePool,
        run: impl AsyncFn(String) -> Result<u64>,
    ) -> Result<f64> {
        self.configure(pool).await?;
        let start = Instant::now();
        let sums = try_join_all((0..self.runs).map(|id| run(id.to_string()))).await?;
        let time = start.elapsed().as_secs_f64();
        assert!(sums.iter().all(|sum| *sum == self.steps * (self.steps - 1) / 2), "{sums:?}");
        let level: usize =
            sqlx::query_scalar::<_, u8>("PRAGMA synchronous").fetch_one(pool).await?.into();
        assert_eq!(["OFF", "NORMAL", "FULL", "EXTRA"][level], self.synchronous);
        Ok((self.runs * self.steps) as f64 / time)
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [engine, synchronous, runs, steps, path] = &arguments[..] else {
        return Err("the arguments are: durare|duroxide NORMAL|FULL RUNS STEPS PATH".into());
    };
    let round = Round {
        synchronous: synchronous.clone(),
        runs: runs.parse()?,
        steps: steps.parse()?,
        url: format!("sqlite:{path}?mode=rwc"),
    };
    // As many workers as fibrant has.
    let tokio =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let rate = match engine.as_str() {
        "durare" => tokio.block_on(on_durare::rate(&round))?,
        "duroxide" => tokio.block_on(on_duroxide::rate(&round))?,
        other => return Err(format!("there is no engine `{other}`").into()),
    };
    println!("{rate}");
    Ok(())
}
