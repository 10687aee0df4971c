//! Concurrent programs end and balance their ledger, wherever they are interrupted.

use std::sync::{Arc, OnceLock};

use fibrant::testing::TestRuntime;
use fibrant::{Effect, FiberHandle, Runtime};

use crate::effect::{Work, build};
use crate::for_all;
use crate::ledger::{Balance, Ledger};
use crate::program::{Program, concurrent};
use crate::support::watchdog;

/// Runs `program` through `host`, interrupted at its `point`th step. Says whether it got that far.
fn run_interrupted(program: &Program, point: i64, host: impl FnOnce(Work)) -> bool {
    run_with_ledger(program, &Ledger::new(), point, host)
}

pub fn run_with_ledger(
    program: &Program,
    ledger: &Arc<Ledger>,
    point: i64,
    host: impl FnOnce(Work),
) -> bool {
    let steps = Arc::new(Balance::default());
    let root = Arc::new(OnceLock::<FiberHandle>::new());
    let (counted, target) = (Arc::clone(&steps), Arc::downgrade(&root));
    let work = build(program, ledger, move || {
        if counted.add(1) == point {
            target.upgrade().unwrap().get().unwrap().interrupt();
        }
    });
    let slot = Arc::clone(&root);
    host(Effect::suspend(move || {
        slot.get_or_init(|| FiberHandle::current().unwrap());
        work
    }));
    assert_eq!(ledger.faults(), [""; 0], "interrupted at step {point}");
    steps.add(0) >= point
}

#[test]
fn under_any_seed_and_with_an_interrupt_at_every_step() {
    watchdog(|| {
        for_all(
            400,
            || (concurrent(), 0..1000_u64),
            |(program, seed)| {
                let on_test_runtime = |work| {
                    let runtime =
                        TestRuntime::with_yield_after(seed, [1, 2, 5, 2048][seed as usize % 4]);
                    drop(runtime.block_on(work));
                    runtime.take_unobserved();
                    runtime.check_for_leaks().unwrap();
                };
                (1..).find(|point| !run_interrupted(&program, *point, on_test_runtime));
            },
        );
    });
}

#[test]
fn with_an_interrupt_at_every_wait() {
    watchdog(|| {
        for_all(
            200,
            || (concurrent(), 0..1000_u64),
            |(program, seed)| {
                let ledger = Arc::new(std::sync::Mutex::new(Ledger::new()));
                let current = Arc::clone(&ledger);
                let task = fibrant::Task::new(move || {
                    build(&program, &current.lock().unwrap(), || {}).ignore()
                });
                let checker = fibrant::testing::Checker::new()
                    .seeds(seed..seed + 1)
                    .yield_after(2048)
                    .allow_failures();
                let runs = checker.interruptions(&task, |_| {
                    let faults =
                        std::mem::replace(&mut *ledger.lock().unwrap(), Ledger::new()).faults();
                    assert_eq!(faults, [""; 0]);
                    true
                });
                runs.unwrap();
            },
        );
    });
}

#[test]
fn on_real_threads() {
    watchdog(|| {
        let builders =
            [Runtime::builder().workers(2), Runtime::builder().workers(8).yield_after(2)];
        let runtimes = builders.map(|builder| builder.on_unobserved(drop).build().unwrap());
        for_all(
            500,
            || (concurrent(), 1..12_i64),
            |(program, point)| {
                for runtime in &runtimes {
                    run_interrupted(&program, point, |work| drop(runtime.block_on(work)));
                    assert_eq!(runtime.metrics().alive, 0);
                }
            },
        );
    });
}
