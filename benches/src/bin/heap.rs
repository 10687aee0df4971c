//! The heap that a million parked fibers take, beside a million parked tokio tasks.
//!
//! It is a program of its own, so that the timed benchmarks keep the plain system allocator. It
//! prints its figures for `compare` to read.

use std::alloc::System;
use std::future::pending;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cap::Cap;
use fibrant::{Effect, Runtime, fork};
use fibrant_bench::figure::{Figures, Heading};
use tokio::runtime::Builder;

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

const TASKS: usize = 1_000_000;
const HOUR: Duration = Duration::from_secs(3600);

static PARKED: AtomicUsize = AtomicUsize::new(0);

async fn park<F: Future<Output = ()>>(wait: impl FnOnce() -> F) -> Result<(), ()> {
    PARKED.fetch_add(1, Ordering::Release);
    wait().await;
    Ok(())
}

/// Calls `start`, which parks the tasks, and gives the bytes that each takes.
fn bytes_per_task(start: impl FnOnce()) -> f64 {
    PARKED.store(0, Ordering::Release);
    let before = HEAP.allocated();
    start();
    while PARKED.load(Ordering::Acquire) < TASKS {
        std::thread::yield_now();
    }
    (HEAP.allocated() - before) as f64 / TASKS as f64
}

fn compare<F, T>(
    waiting_for: &str,
    in_fibrant: impl Fn() -> F + Copy + Send + 'static,
    in_tokio: impl Fn() -> T + Copy + Send + 'static,
) -> io::Result<()>
where
    F: Future<Output = ()> + Send + 'static,
    T: Future<Output = ()> + Send + 'static,
{
    let tokio = Builder::new_multi_thread().worker_threads(2).enable_time().build()?;
    let theirs = bytes_per_task(|| {
        tokio.spawn(async move { (0..TASKS).for_each(|_| drop(tokio::spawn(park(in_tokio)))) });
    });
    drop(tokio);

    let runtime = Runtime::builder().workers(2).build()?;
    let ours = bytes_per_task(|| {
        let parent =
            Effect::<_>::sync(move || (0..TASKS).for_each(|_| drop(fork(park(in_fibrant)))));
        runtime.spawn(parent.zip(Effect::<()>::never()));
    });
    print(waiting_for, ours, theirs);
    Ok(())
}

/// The fibers are effects, a plain thread spawns them, and it keeps their handles.
fn compare_spawned_from_outside() -> io::Result<()> {
    let tokio = Builder::new_multi_thread().worker_threads(2).build()?;
    let mut tasks = Vec::new();
    let theirs =
        bytes_per_task(|| tasks = Vec::from_iter((0..TASKS).map(|_| tokio.spawn(park(pending)))));
    drop((tasks, tokio));

    let runtime = Runtime::builder().workers(2).build()?;
    let mut fibers = Vec::new();
    let spawn = |_| runtime.spawn(Effect::new(park(pending)));
    let ours = bytes_per_task(|| fibers = Vec::from_iter((0..TASKS).map(spawn)));
    print("nothing, as an effect whose handle is kept", ours, theirs);
    Ok(())
}

fn print(waiting_for: &str, ours: f64, theirs: f64) {
    let (mut figures, heading) =
        (Figures::default(), Heading("heap", "bytes for each task, parked on"));
    for (column, value) in [("fibrant", ours), ("tokio", theirs), ("ratio", theirs / ours)] {
        figures.add(heading, waiting_for, column, value);
    }
    print!("{figures}");
}

async fn hold_32_bytes() {
    let held = [0_u8; 32];
    pending::<()>().await;
    std::hint::black_box(&held);
}

fn main() -> io::Result<()> {
    compare("nothing", pending, pending)?;
    compare("nothing, holding 32 bytes", hold_32_bytes, hold_32_bytes)?;
    compare_spawned_from_outside()?;
    compare("a sleep", || fibrant::sleep(HOUR), || tokio::time::sleep(HOUR))?;
    compare(
        "its own channel",
        || async {
            let (_sender, receiver) = fibrant::channel::unbounded::<u64>();
            receiver.recv().await;
        },
        || async {
            let (_sender, mut receiver) = tokio::sync::mpsc::unbounded_channel::<u64>();
            receiver.recv().await;
        },
    )
}
