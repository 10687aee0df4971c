//! Effects among plain and borrowing futures end and balance their ledger, however they are stopped.

use std::fmt::Debug;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use fibrant::testing::{Checker, TestRuntime};
use fibrant::{Effect, Task};
use futures::FutureExt;

use crate::concurrent::run_with_ledger;
use crate::effect::{Work, build};
use crate::for_all;
use crate::ledger::{Balance, Ledger, skips_in};
use crate::program::{Program, mixed};
use crate::support::watchdog;

/// Like [`run_with_ledger`], for a `host` that gives the number of skipped cleanups it heard of.
fn run_counted(program: &Program, point: i64, host: impl FnOnce(Work) -> i64) -> bool {
    let (ledger, mut reported) = (Ledger::new(), 0);
    let got_there = run_with_ledger(program, &ledger, point, |work| reported = host(work));
    let skipped = ledger.skipped.add(0);
    assert_eq!(reported, skipped, "reports and skipped cleanups, interrupted at step {point}");
    got_there
}

fn on_test_runtime<A: Send + 'static, E: Debug + Send + 'static>(
    seed: u64,
    work: Effect<A, E>,
) -> i64 {
    let runtime = TestRuntime::with_yield_after(seed, [2048, 1, 2, 5][seed as usize % 4]);
    drop(runtime.block_on(work));
    let reported = runtime.take_unobserved().iter().map(skips_in).sum();
    runtime.check_for_leaks().unwrap();
    reported
}

pub fn interrupt_at_every_step(program: &Program, seed: u64) {
    (1..).find(|point| !run_counted(program, *point, |work| on_test_runtime(seed, work)));
}

/// Drops the whole effect after one poll, then after two, and so on.
pub fn drop_after_every_poll(program: &Program, seed: u64) {
    for polls in 1.. {
        let left = Arc::new(Balance::default());
        left.add(polls);
        run_counted(program, 0, |work| {
            let (mut work, left) = (work.into_future(), Arc::clone(&left));
            let poll = poll_fn(move |cx| match (work.poll_unpin(cx), left.add(-1)) {
                (Poll::Pending, 1..) => Poll::Pending,
                _ => Poll::Ready(()),
            });
            on_test_runtime(seed, Effect::<()>::from_future(poll))
        });
        if left.add(0) > 0 {
            return;
        }
    }
}

pub fn interrupt_at_every_wait(program: Program, seed: u64) {
    let ledger = Arc::new(Mutex::new(Ledger::new()));
    let current = Arc::clone(&ledger);
    let task = Task::new(move || build(&program, &current.lock().unwrap(), || {}).ignore());
    let checker = Checker::new().seeds(seed..seed + 1).yield_after(2048).allow_failures();
    let runs = checker.interruptions(&task, |_| {
        let faults = std::mem::replace(&mut *ledger.lock().unwrap(), Ledger::new()).faults();
        assert_eq!(faults, [""; 0]);
        true
    });
    runs.unwrap();
}

fn for_all_seeded(cases: u32, property: fn(Program, u64)) {
    let seeded = || (mixed(), 0..1000_u64);
    watchdog(move || for_all(cases, seeded, |(program, seed)| property(program, seed)));
}

#[test]
fn with_an_interrupt_at_every_step() {
    for_all_seeded(100, |program, seed| interrupt_at_every_step(&program, seed));
}

#[test]
fn with_an_interrupt_at_every_wait() {
    for_all_seeded(15, interrupt_at_every_wait);
}

#[test]
fn with_a_drop_after_every_poll() {
    for_all_seeded(70, |program, seed| drop_after_every_poll(&program, seed));
}

#[cfg(feature = "tokio")]
mod with_tokio {
    use fibrant::{Builder, Runtime};

    use super::*;
    use crate::support::HOUR;

    fn counting_skips(builder: Builder) -> (Runtime, Arc<Balance>) {
        let reports = Arc::new(Balance::default());
        let count = Arc::clone(&reports);
        let builder = builder.on_unobserved(move |failure| _ = count.add(skips_in(&failure)));
        (builder.build().unwrap(), reports)
    }

    #[test]
    fn on_real_threads() {
        watchdog(|| {
            let mut tokio = tokio::runtime::Builder::new_multi_thread();
            let tokio = tokio.worker_threads(2).enable_time().build().unwrap();
            let builders = [
                Runtime::builder().workers(4).yield_after(2).tokio_context(tokio.handle().clone()),
                Runtime::builder().executor(tokio.handle().clone()),
            ];
            let hosts = builders.map(counting_skips);
            for_all(
                300,
                || (mixed(), 1..12_i64),
                |(program, point)| {
                    for (runtime, reports) in &hosts {
                        run_counted(&program, point, |work| {
                            let before = reports.add(0);
                            drop(runtime.block_on(work));
                            reports.add(0) - before
                        });
                    }
                },
            );
            hosts.into_iter().for_each(|(runtime, _)| runtime.shutdown(HOUR).unwrap());
        });
    }

    #[test]
    fn on_a_paused_clock() {
        for_all_seeded(50, |program, _| {
            let mut tokio = tokio::runtime::Builder::new_current_thread();
            let tokio = tokio.enable_time().start_paused(true).build().unwrap();
            let host = |work: Work| {
                // The clock gets that far only if nothing else can happen.
                let exit = async { tokio::time::timeout(HOUR / 2, fibrant::spawn(work)).await };
                drop(tokio.block_on(exit).expect("the program hung"));
            };
            (1..).find(|point| !run_with_ledger(&program, &Ledger::new(), *point, host));
        });
    }
}
