//! The core operations beside tokio's, on criterion, which keeps baselines and says what has changed.
//!
//! `cargo bench -p fibrant-bench -- --save-baseline before`, and after a change `-- --baseline before`.

use std::time::{Duration, Instant};

use criterion::Criterion;
use fibrant::{Effect, Runtime};
use fibrant_bench::paired::{GROUPS, Repeat};

const WORKERS: usize = 2;

/// The clock runs inside the task, so that starting the task is not timed.
async fn timed(work: Repeat, times: u64) -> Duration {
    let start = Instant::now();
    work(times).await;
    start.elapsed()
}

fn main() -> std::io::Result<()> {
    let bundled = Runtime::builder().workers(WORKERS).build()?;
    let tokio = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(WORKERS)
        .enable_time()
        .build()?;
    let in_a_fiber =
        |work, times| bundled.block_on(Effect::infallible(timed(work, times))).unwrap();
    let in_a_task = |work, times| tokio.block_on(tokio.spawn(timed(work, times))).unwrap();

    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for group in GROUPS {
        let host: &dyn Fn(Repeat, u64) -> Duration =
            if group.is_bundled { &in_a_fiber } else { &in_a_task };
        for pair in group.pairs {
            let mut row = criterion.benchmark_group(format!("{}/{}", group.name, pair.name));
            row.bench_function("fibrant", |bench| {
                bench.iter_custom(|times| host(pair.ours, times))
            });
            row.bench_function("tokio", |bench| {
                bench.iter_custom(|times| in_a_task(pair.theirs, times));
            });
            row.finish();
        }
    }
    criterion.final_summary();
    Ok(())
}
