//! The heap that a million parked fibers take, beside a million parked tokio tasks.
//!
//! It is a program of its own, so that the timed benchmarks keep the plain system allocator.

use std::alloc::System;
use std::sync::atomic::{AtomicUsize, Ordering};

use cap::Cap;
use fibrant::{Effect, Runtime};

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

const TASKS: usize = 1_000_000;

static PARKED: AtomicUsize = AtomicUsize::new(0);

async fn park() -> Result<(), ()> {
    PARKED.fetch_add(1, Ordering::Release);
    std::future::pending().await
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

fn main() -> std::io::Result<()> {
    let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build()?;
    let theirs = bytes_per_task(|| {
        tokio.spawn(async { (0..TASKS).for_each(|_| drop(tokio::spawn(park()))) });
    });
    drop(tokio);

    let runtime = Runtime::builder().workers(2).build()?;
    let ours = bytes_per_task(|| {
        let parent = Effect::<_>::sync(|| (0..TASKS).for_each(|_| drop(fibrant::fork(park()))));
        runtime.spawn(parent.zip(Effect::<()>::never()));
    });
    println!(
        "Heap bytes for each parked task: fibrant {ours:.0}, tokio {theirs:.0} ({:.2} times)",
        ours / theirs
    );
    Ok(())
}
