//! Work whose async cleanup runs even if its caller is dropped, with fibrant and with tokio alone.
//!
//! Tokio's way to that guarantee is a task in a `TaskTracker`, which a `CancellationToken` stops when the
//! caller's guard is dropped, and which then awaits its cleanup.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::LazyLock;

use fibrant::{Effect, fork};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{HOUR, Pair, pair, wait_once, wait_then_ok};

/// What a program would wait for before it exits.
static TRACKER: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// Both sides run in a plain tokio task.
pub const SAME_GUARANTEE: &[Pair] = &[
    pair!("cleanup", |n| with_cleanup(wait_then_ok(n)).await.unwrap(), {
        let stop = CancellationToken::new();
        let _guard = stop.drop_guard_ref();
        spawn_with_cleanup(stop.clone(), wait_once(n)).await.unwrap().unwrap()
    }),
    pair!(
        "cleanup and a timeout",
        |n| with_cleanup(wait_then_ok(n)).timeout(HOUR).await.unwrap().unwrap(),
        {
            let stop = CancellationToken::new();
            let _guard = stop.drop_guard_ref();
            let timed = tokio::time::timeout(HOUR, wait_once(n));
            spawn_with_cleanup(stop.clone(), timed).await.unwrap().unwrap().unwrap()
        },
    ),
    pair!(
        "a request with two children",
        |n| with_cleanup(two_fibers(n)).timeout(HOUR).await.unwrap().unwrap(),
        {
            let stop = CancellationToken::new();
            let _guard = stop.drop_guard_ref();
            let timed = tokio::time::timeout(HOUR, two_tasks(stop.child_token(), n));
            spawn_with_cleanup(stop.clone(), timed).await.unwrap().unwrap().unwrap()
        },
    ),
];

async fn clean_up() {
    black_box(());
}

fn with_cleanup(
    work: impl Future<Output = Result<u64, Infallible>> + Send + 'static,
) -> Effect<u64> {
    Effect::new(work).ensuring(Effect::infallible(clean_up()))
}

async fn two_fibers(value: u64) -> Result<u64, Infallible> {
    let [left, right] = [value, 0].map(|value| fork(with_cleanup(wait_then_ok(value))));
    Ok(left.join().await? + right.join().await?)
}

fn spawn_with_cleanup<T: Send + 'static>(
    stop: CancellationToken,
    work: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<Option<T>> {
    TRACKER.spawn(async move {
        let output = stop.run_until_cancelled(work).await;
        clean_up().await;
        output
    })
}

async fn two_tasks(stop: CancellationToken, value: u64) -> u64 {
    let _guard = stop.drop_guard_ref();
    let [left, right] = [value, 0].map(|value| spawn_with_cleanup(stop.clone(), wait_once(value)));
    left.await.unwrap().unwrap() + right.await.unwrap().unwrap()
}
