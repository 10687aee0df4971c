//! Runs random programs under a storm of interruptions from outside threads, and checks that no
//! finalizer, resource, item, permit or byte of heap is lost.
//!
//! `cargo run --release --all-features --example soak [SECONDS]`

mod borrowing;
mod contention;
mod effect;
mod foreign;
mod form;
mod ledger;
mod moves;
mod place;
mod program;
mod wrappers;

use std::alloc::System;
use std::error::Error;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use cap::Cap;
use fibrant::{Builder, Effect, Runtime, wait_for_cleanup};
use futures::executor::block_on;
use proptest::prop_oneof;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

use self::effect::build;
use self::ledger::{Balance, Ledger, skips_in};
use self::program::Program;

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

const STORM_THREADS: u64 = 2;
const FIBERS_IN_FLIGHT: usize = 256;
const PHASES: u32 = 4;
/// Queues keep their capacity, and their memory is reclaimed in batches.
const HEAP_SLACK: usize = 1 << 20;

/// Starts a batch of programs, interrupts each at some point, and audits them all.
fn storm(runtime: &Runtime, programs: &[Program], unreported: &Balance, rng: &mut fastrand::Rng) {
    let runs: Vec<_> = (0..FIBERS_IN_FLIGHT)
        .map(|_| {
            let (program, ledger) = (&programs[rng.usize(..programs.len())], Ledger::new());
            let (own, books) = (program.clone(), Arc::clone(&ledger));
            let again = fibrant::Task::new(move || build(&own, &books, || {}).map(drop));
            (program, ledger, runtime.spawn(again.repeat(fibrant::Schedule::recurs(2))))
        })
        .collect();
    for (_, _, fiber) in &runs {
        if rng.u8(..32) == 0 {
            thread::yield_now();
        }
        fiber.handle().interrupt();
    }
    for (program, ledger, fiber) in runs {
        drop(block_on(fiber));
        let faults = ledger.faults();
        assert!(faults.is_empty(), "{faults:?} in {program:?}");
        unreported.add(ledger.skipped.add(0));
    }
}

/// Gives the number of fibers that ended by interruption.
fn soak(host: &str, builder: Builder, programs: &[Program], duration: Duration) -> u64 {
    let unreported = Arc::new(Balance::default());
    let count = Arc::clone(&unreported);
    // The programs fail on purpose, often where nobody looks.
    let builder = builder.on_unobserved(move |failure| _ = count.add(-skips_in(&failure)));
    let runtime = builder.build().expect("the runtime starts");
    let mut heap = Vec::new();
    for phase in 0..PHASES {
        let end = Instant::now() + duration / PHASES;
        thread::scope(|threads| {
            for thread in 0..STORM_THREADS {
                let mut rng = fastrand::Rng::with_seed(u64::from(phase) * STORM_THREADS + thread);
                let (runtime, unreported) = (&runtime, &*unreported);
                threads.spawn(move || {
                    storm(runtime, programs, unreported, &mut rng);
                    while Instant::now() < end {
                        storm(runtime, programs, unreported, &mut rng);
                    }
                });
            }
        });
        heap.push(HEAP.allocated());
    }
    // An effect that a tokio task dropped is finished by a fiber of its own.
    runtime.block_on(Effect::<()>::from_future(async { wait_for_cleanup().await })).unwrap();
    assert_eq!(unreported.add(0), 0, "a skipped cleanup was not reported exactly once");
    let metrics = runtime.metrics();
    let kib: Vec<_> = heap.iter().map(|bytes| bytes >> 10).collect();
    println!(
        "{host}: {} fibers, {} interrupted, heap {kib:?} KiB",
        metrics.forked, metrics.interrupted
    );
    assert_eq!((metrics.alive, metrics.timers), (0, 0), "fibers or timers were left");
    assert!(heap.iter().all(|bytes| *bytes <= heap[0] + HEAP_SLACK), "the heap grew");
    runtime.shutdown(Duration::from_secs(60)).expect("no fiber is left");
    metrics.interrupted
}

fn main() -> Result<(), Box<dyn Error>> {
    let seconds = std::env::args().nth(1).map_or(Ok(4), |seconds| seconds.parse());
    let seconds: u64 =
        seconds.map_err(|error| format!("SECONDS must be a whole number: {error}"))?;
    let strategy =
        prop_oneof![8 => program::mixed(), 7 => program::concurrent(), 1 => program::sequential()];
    let mut runner = TestRunner::deterministic();
    let programs: Vec<_> =
        (0..2000).flat_map(|_| strategy.new_tree(&mut runner).map(|tree| tree.current())).collect();

    let tokio =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_time().build()?;
    let hosts = [
        ("1 worker", Runtime::builder().workers(1)),
        ("2 workers", Runtime::builder().workers(2).enable_tokio().yield_after(16)),
        ("16 workers", Runtime::builder().workers(16)),
        ("tokio", Runtime::builder().executor(tokio.handle().clone())),
    ];
    let each = Duration::from_secs(seconds) / hosts.len() as u32;
    let total: u64 = hosts.map(|(host, builder)| soak(host, builder, &programs, each)).iter().sum();
    println!("{total} interruptions, and nothing was lost");
    Ok(())
}
