//! The figures for durable workflows in docs/performance.md, which has the command.
//!
//! Each figure is the median of several rounds, in which the two sides of a ratio take turns.

mod peers;
#[cfg(feature = "restate")]
mod restate;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fibrant::sync::Latch;
use fibrant::{Effect, Runtime, sleep};
use fibrant_durable::{Durable, Engine, Error, Workflow, Workflows};
use futures_util::future::try_join_all;

const ROUNDS: usize = 7;
const COUNT: Workflow<u64, u64, String> = Workflow::new("count", 1);

/// Sequential steps, whose results add up to [`sum_below`].
async fn count(durable: Durable, steps: u64) -> Result<u64, String> {
    let mut sum = 0;
    for step in 0..steps {
        sum += durable.step("count", async move { Ok::<_, String>(step) }).await?;
    }
    Ok(sum)
}

fn sum_below(steps: u64) -> u64 {
    steps * (steps - 1) / 2
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The median, and then the range.
fn spread(ratios: Vec<f64>) -> String {
    let (least, most) = ratios.iter().fold((f64::MAX, 0.0), |(a, b), x| (x.min(a), x.max(b)));
    format!("{:.2} ({least:.2} to {most:.2})", median(ratios))
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// On the disk of the build, as the temporary folder may be in memory.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Commits a second of one small row each, with the engine's settings.
fn bare_commits() -> f64 {
    const COMMITS: i64 = 2000;
    let folder = scratch();
    let database = rusqlite::Connection::open(folder.path().join("db")).unwrap();
    let setup =
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
        PRAGMA fullfsync = ON; CREATE TABLE results (step INTEGER PRIMARY KEY, result TEXT)";
    database.execute_batch(setup).unwrap();
    let mut insert = database.prepare("INSERT INTO results VALUES (?1, 'a result')").unwrap();
    let time = seconds(|| (0..COMMITS).for_each(|step| assert_eq!(insert.execute([step]), Ok(1))));
    COMMITS as f64 / time
}

/// Steps a second over `runs` runs side by side, from their starts to their results.
fn step_rate(runtime: &Runtime, workflows: Workflows, runs: u64, steps: u64) -> f64 {
    let folder = scratch();
    let engine = workflows.open(folder.path().join("db"), runtime.handle()).unwrap();
    let all = Effect::for_each_par(0..runs, {
        let engine = engine.clone();
        move |id| {
            let engine = engine.clone();
            async move { engine.start(COUNT, &id.to_string(), steps).await?.result().await }
        }
    });
    let expected = vec![Ok(sum_below(steps)); runs as usize];
    (runs * steps) as f64 / seconds(|| assert_eq!(runtime.block_on(all).unwrap(), expected))
}

fn steps(runtime: &Runtime) {
    let sequential = || Workflows::new().add(COUNT, count);
    let wide = || {
        Workflows::new().add(COUNT, |durable, steps| {
            let step = move |step| durable.step("count", Effect::succeed(step));
            Effect::for_each_par_n(0..steps, 1000, step).map(|all| all.iter().sum())
        })
    };
    let round = |_| {
        [
            bare_commits(),
            step_rate(runtime, sequential(), 1, 2000),
            step_rate(runtime, sequential(), 1000, 20),
            step_rate(runtime, wide(), 1, 20_000),
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let names =
        ["bare commits", "sequential steps", "steps of 1,000 runs", "steps of one run, 1,000 wide"];
    println!("| on SQLite | a second | times bare commits |\n|---|--:|--:|");
    for (index, name) in names.iter().enumerate() {
        let rate = median(rounds.iter().map(|round| round[index]).collect());
        let ratio = spread(rounds.iter().map(|round| round[index] / round[0]).collect());
        println!("| {name} | {rate:.0} | {ratio} |");
    }
}

/// From `open` until the workflow is back where it was.
fn replay(runtime: &Runtime, entries: u64) {
    let (folder, steps) = (scratch(), entries / 2);
    let reach_the_end = || {
        let reached = Latch::new(1);
        let latch = reached.clone();
        let workflows = Workflows::new().add(COUNT, move |durable, steps| {
            let latch = latch.clone();
            Effect::new(count(durable, steps)).flat_map(move |sum| {
                assert_eq!(sum, sum_below(steps));
                latch.count_down();
                Effect::never()
            })
        });
        let mut engine = None;
        let time = seconds(|| {
            let opened = workflows.open(folder.path().join("db"), runtime.handle()).unwrap();
            engine = Some(opened.clone());
            runtime
                .block_on(async move { opened.start(COUNT, "a", steps).await.map(drop) })
                .unwrap();
            reached.wait_blocking();
        });
        close(runtime, engine.unwrap());
        time
    };
    reach_the_end();
    let time = median((0..ROUNDS).map(|_| reach_the_end()).collect());
    let each = time * 1e6 / entries as f64;
    println!("replay of {entries} entries: {:.1} ms, {each:.2} us an entry", time * 1e3);
}

fn close(runtime: &Runtime, engine: Engine) {
    runtime.block_on(Effect::infallible(async move { engine.close().await })).unwrap();
}

fn status(field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(Path::new("/proc/self/status")).ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix(field))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

fn sleepers(runtime: &Runtime) {
    const RUNS: usize = 100_000;
    let Some(before) = status("VmRSS:") else { return println!("sleeping runs: needs Linux") };
    let (folder, asleep) = (scratch(), Arc::new(Latch::new(RUNS)));
    let latch = Arc::clone(&asleep);
    let workflows = Workflows::new().add(COUNT, move |_, days| {
        let latch = Arc::clone(&latch);
        async move {
            latch.count_down();
            sleep(Duration::from_secs(days * 24 * 3600)).await;
            Ok(days)
        }
    });
    let engine = workflows.open(folder.path().join("db"), runtime.handle()).unwrap();
    let starter = engine.clone();
    let start = async move {
        let ids: Vec<_> = (0..RUNS).map(|id| id.to_string()).collect();
        for ids in ids.chunks(1000) {
            try_join_all(ids.iter().map(|id| starter.start(COUNT, id, 30))).await?;
        }
        asleep.wait().await;
        Ok::<_, Error>(())
    };
    runtime.block_on(start).unwrap();
    let (bytes, threads) =
        ((status("VmRSS:").unwrap() - before) * 1024.0, status("Threads:").unwrap());
    let each = bytes / RUNS as f64;
    println!(
        "{RUNS} sleeping runs: {:.0} MB, {each:.0} bytes each, {threads} threads",
        bytes / 1e6
    );
    close(runtime, engine);
}

fn main() {
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| filter.as_ref().is_none_or(|filter| name.contains(filter));
    let runtime = Runtime::builder().workers(2).build().unwrap();
    // First, while the allocator has nothing to use again.
    if is_wanted("sleepers") {
        sleepers(&runtime);
    }
    if is_wanted("steps") {
        steps(&runtime);
    }
    if is_wanted("replay") {
        replay(&runtime, 10_000);
        replay(&runtime, 100_000);
    }
    // Only when it is named, since it has much to build.
    if filter.as_deref() == Some("peers") {
        peers::steps(&runtime);
    }
    #[cfg(feature = "restate")]
    if is_wanted("restate") {
        restate::steps();
    }
}
