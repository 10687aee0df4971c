//! The checker finds what it should, and random workflows pass it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use fibrant::{Effect, Exit};
use fibrant_durable::testing::{Checker, Counterexample, Report};
use fibrant_durable::{Durable, Workflow, Workflows};

use crate::support::programs::{self, RANDOM, SHAPES, mix};
use crate::support::{DAY, World, ms, watchdog};

const FLOW: Workflow<(), (), String> = Workflow::new("flow", 1);

fn check(
    checker: Checker<(), (), String>,
    body: fn(&World, &Durable) -> Effect<(), String>,
    invariant: fn(&World, Exit<(), String>),
) -> Result<Report, Counterexample> {
    checker.check(|| {
        let world = World::default();
        let outside = world.clone();
        let workflows = Workflows::new().add(FLOW, move |durable, ()| body(&outside, &durable));
        (workflows, move |exit| invariant(&world, exit))
    })
}

#[test]
fn it_finds_a_step_that_is_not_idempotent() {
    let found = check(
        Checker::new(FLOW, ()),
        |world, it| world.step(it, "pay"),
        |world, _| {
            assert!(world.count("pay") <= 1, "paid twice");
        },
    );
    let found = found.unwrap_err();
    assert!(found.crashed_at.is_some() && found.cancelled_at.is_none());
    assert!(found.to_string().ends_with("entries: paid twice\n  pay: Succeeded"), "{found}");
}

fn is_undone_unless_it_succeeded(world: &World, exit: Exit<(), String>) {
    assert_eq!(world.count("book") > 0 && exit.is_err(), world.count("undo") > 0);
}

#[test]
fn it_finds_a_booking_that_a_cancel_leaves_behind_and_passes_the_mended_one() {
    fn slow_book(world: &World, durable: &Durable) -> Effect<(), String> {
        let world = world.clone();
        durable.step(
            "book",
            Effect::sync(move || world.note("book"))
                .zip(Effect::succeed(()).delay(ms(1)))
                .map(drop),
        )
    }
    let checker = || Checker::new(FLOW, ()).signal(DAY, "go", ()).crash_after_cancel();
    let leaky = |world: &World, it: &Durable| {
        let rest = it.signal("go").on_interrupt(world.step(it, "undo").or_die());
        slow_book(world, it).flat_map(|()| rest)
    };
    let found = check(checker(), leaky, is_undone_unless_it_succeeded).unwrap_err();
    assert!(found.cancelled_at.is_some() && found.crashed_at.is_none(), "{found}");

    let mended = |world: &World, it: &Durable| {
        let (undo, go) = (world.step(it, "undo"), it.signal("go"));
        let release = |(), outcome| {
            if outcome == fibrant::Outcome::Succeeded { Effect::succeed(()) } else { undo }
        };
        Effect::acquire_release(slow_book(world, it), |_| go, release)
    };
    let report = check(checker(), mended, is_undone_unless_it_succeeded).unwrap();
    assert_eq!((report.entries, report.cancels), (5, 4));
    assert!(report.crashes > 8, "{report:?}");
}

#[test]
fn it_finds_code_that_does_not_do_the_same_on_replay() {
    let found = Checker::new(FLOW, ()).check(|| {
        let calls = Arc::new(AtomicU32::new(0));
        let workflows = Workflows::new().add(FLOW, move |durable, ()| {
            World::default().step(&durable, calls.fetch_add(1, Ordering::Relaxed).to_string())
        });
        (workflows, drop)
    });
    assert!(found.unwrap_err().fault.contains("no longer matches its journal"));
}

#[test]
fn it_reports_a_run_that_cannot_finish() {
    let found = check(Checker::new(FLOW, ()), |_, it| it.signal("never sent"), |_, _| {});
    assert!(found.unwrap_err().fault.contains("cannot finish"));
}

#[test]
fn random_workflows_keep_their_ledger_through_every_crash_and_every_cancel() {
    watchdog(|| {
        let mut trials = 0;
        for shape in 0..SHAPES {
            let seed = mix(shape, 3) % (1 << 40) * SHAPES + shape;
            let checker = Checker::new(RANDOM, ("r".to_owned(), seed, 2)).seed(seed);
            let report = checker.signal(ms(2), "poke", 1).check(|| {
                let world = World::default();
                let log = world.clone();
                let workflows = programs::workflows(0, i64::MAX, move |line| log.note(line));
                (workflows, move |_| programs::check(&world.lines()))
            });
            let report = report.unwrap_or_else(|found| panic!("shape {shape}, {found}"));
            trials += report.crashes + report.cancels;
        }
        assert!(trials > 200, "{trials}");
    });
}
