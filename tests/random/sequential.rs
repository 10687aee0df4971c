//! Programs in one fiber agree with the reference, and obey the monad laws.

use std::sync::Arc;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Reason};

use crate::effect::{Work, build};
use crate::for_all;
use crate::ledger::{Ledger, Value};
use crate::program::{Program, sequential};
use crate::reference::{Exit, Mask, Reference, Why};
use crate::support::watchdog;

/// The exit and the steps of the effect that `make` builds.
fn observe(make: impl FnOnce(&Arc<Ledger>) -> Work) -> (Exit, Vec<u8>) {
    let (runtime, ledger) = (TestRuntime::new(0), Ledger::new());
    let exit = runtime.block_on(make(&ledger)).map(|value| value.number).map_err(|cause| {
        let reasons = cause.reasons().iter().map(|reason| match reason {
            Reason::Fail(error) => Why::Fail(error.number),
            Reason::Die(_) => Why::Die,
            Reason::Interrupt(_) => Why::Interrupt,
        });
        reasons.collect()
    });
    assert_eq!(ledger.faults(), [""; 0]);
    assert!(runtime.take_unobserved().is_empty());
    (exit, ledger.steps.lock().unwrap().clone())
}

/// A continuation whose steps depend on its input.
fn bind(program: &Program, ledger: &Arc<Ledger>) -> impl FnOnce(Value) -> Work + use<> {
    let (program, ledger) = (program.clone(), Arc::clone(ledger));
    move |input| {
        build(&Program::Add(Program::Step(input.number).into(), program.into()), &ledger, || {})
    }
}

#[test]
fn the_run_loop_agrees_with_a_recursive_interpreter() {
    watchdog(|| {
        for_all(3000, sequential, |program| {
            let mut reference = Reference::default();
            let expected = (reference.run(&program, Mask::default()), reference.steps);
            assert_eq!(observe(|ledger| build(&program, ledger, || {})), expected);
        });
    });
}

#[test]
fn flat_map_obeys_the_monad_laws() {
    watchdog(|| {
        for_all(
            300,
            || [(); 3].map(|()| sequential()),
            |[m, f, g]| {
                let start = |ledger: &Arc<Ledger>| build(&m, ledger, || {});
                assert_eq!(
                    observe(|ledger| Effect::succeed(ledger.value(7)).flat_map(bind(&f, ledger))),
                    observe(|ledger| bind(&f, ledger)(ledger.value(7))),
                );
                assert_eq!(
                    observe(|ledger| start(ledger).flat_map(Effect::succeed)),
                    observe(start)
                );
                assert_eq!(
                    observe(|ledger| start(ledger)
                        .flat_map(bind(&f, ledger))
                        .flat_map(bind(&g, ledger))),
                    observe(|ledger| {
                        let (f, g) = (bind(&f, ledger), bind(&g, ledger));
                        start(ledger).flat_map(|value| f(value).flat_map(g))
                    }),
                );
            },
        );
    });
}
