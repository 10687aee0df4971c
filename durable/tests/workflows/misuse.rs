//! What workflow code must not do. Each stops the run by name, and compensates nothing.

use std::collections::HashMap;

use fibrant::sync::Promise;
use fibrant::{Effect, FiberHandle, channel, fork, yield_now};
use fibrant_durable::limits::{MAX_NAME_BYTES, MAX_PAYLOAD_BYTES};
use fibrant_durable::{Durable, ErrorKind, RunState, Workflow, Workflows, idempotency_key};

use crate::support::{DAY, World, assert_error, on_virtual_time};

const BAD: Workflow<(), (), String> = Workflow::new("bad", 1);

/// Runs `body` under a finalizer, beside a lane that has one too.
fn stops(
    kind: ErrorKind,
    phrases: &'static [&'static str],
    body: impl Fn(Durable) -> Effect<(), String> + Send + Sync + 'static,
) {
    on_virtual_time(async move {
        let world = World::default();
        let outside = world.clone();
        let workflows = Workflows::new().add(BAD, move |durable, ()| {
            let undo = || outside.step(&durable, "undo");
            let beside = Effect::from_future(std::future::pending::<()>()).try_ensuring(undo());
            let bad =
                outside.step(&durable, "first").zip(body(durable.clone())).try_ensuring(undo());
            bad.zip_par(beside).map(drop)
        });
        let engine = workflows.in_memory();
        assert_error(engine.start(BAD, "a", ()).await?.result().await, kind, phrases);
        assert_eq!(engine.info("a").await?.unwrap().state, RunState::Stopped);
        assert!(engine.steps("a").await?.iter().all(|step| step.name != "undo"));
        assert_eq!(world.lines(), ["first"]);
        Ok(())
    });
}

fn fine() -> Effect<(), String> {
    Effect::succeed(())
}

#[test]
fn a_panic_in_workflow_code() {
    stops(ErrorKind::Defect, &["workflow code", "oops", "misuse.rs"], |_| {
        Effect::sync(|| panic!("oops"))
    });
}

#[test]
fn a_panic_that_workflow_code_catches_or_never_joins() {
    stops(ErrorKind::Defect, &["oops"], |_| {
        Effect::<()>::sync(|| panic!("oops")).exit().map(drop).widen()
    });
    stops(ErrorKind::Defect, &["oops"], |_| {
        Effect::sync(|| drop(fork(Effect::<()>::sync(|| panic!("oops"))))).delay(DAY)
    });
}

#[test]
fn a_panic_in_a_step() {
    stops(ErrorKind::Defect, &["step `pay` died", "oops"], |durable| {
        durable.step("pay", Effect::sync(|| panic!("oops")))
    });
}

#[test]
fn a_step_that_interrupts_itself() {
    stops(
        ErrorKind::Defect,
        &["step `quit` was interrupted, and not by its workflow"],
        |durable| {
            let quit = Effect::sync(|| FiberHandle::current().unwrap().interrupt());
            durable.step("quit", quit.flat_map(|()| Effect::never()))
        },
    );
}

#[test]
fn blocking_outside_a_step() {
    stops(ErrorKind::Defect, &["`Effect::blocking`", "outside any step", "misuse.rs"], |_| {
        Effect::blocking(|_| unreachable!("the closure must not run"))
    });
}

#[test]
fn a_foreign_wait_with_nothing_else_to_wait_for() {
    stops(ErrorKind::Defect, &["belongs in a step", "a foreign future"], |_| {
        Effect::from_future(std::future::pending())
    });
}

#[test]
fn a_deadlock() {
    stops(ErrorKind::Defect, &["deadlocked", "an item from a channel"], |_| {
        let (sender, receiver) = channel::bounded::<()>(1);
        Effect::from_future(async move { drop((receiver.recv().await, sender)) })
    });
}

#[test]
fn a_wait_that_a_step_ends_behind_the_journal() {
    stops(ErrorKind::Defect, &["a promise", "ended from outside", "misuse.rs"], |durable| {
        let promise = Promise::<(), String>::new();
        let wait = promise.wait_effect();
        wait.zip_par(durable.step("leak", Effect::sync(move || _ = promise.succeed(())))).map(drop)
    });
}

#[test]
fn a_loop_that_never_waits() {
    stops(ErrorKind::Defect, &["a million turns"], |_| {
        Effect::from_future(async {
            loop {
                yield_now().await;
            }
        })
    });
}

#[test]
fn durable_inside_a_step() {
    stops(ErrorKind::Defect, &["`Durable` was used for step `inner` inside a step"], |durable| {
        durable.step("outer", durable.step("inner", fine()))
    });
    stops(ErrorKind::Defect, &["`Durable` was used for signal `go` inside a step"], |durable| {
        durable.step("outer", durable.signal("go"))
    });
}

#[test]
fn an_idempotency_key_outside_a_step() {
    stops(ErrorKind::Defect, &["`idempotency_key` was called outside a step"], |_| {
        Effect::sync(|| drop(idempotency_key()))
    });
}

#[test]
fn a_result_that_json_cannot_hold() {
    stops(
        ErrorKind::Payload,
        &["the result of step `nan` cannot be written as JSON", "NaN"],
        |durable| durable.step("nan", Effect::succeed(f64::NAN)).map(drop),
    );
    stops(ErrorKind::Payload, &["step `map` cannot be written as JSON"], |durable| {
        durable.step("map", Effect::succeed(HashMap::from([((1, 2), 3)]))).map(drop)
    });
}

#[test]
fn a_result_or_a_name_past_its_limit() {
    stops(
        ErrorKind::TooLarge,
        &["the result of step `large`", "the limit is 8388608"],
        |durable| durable.step("large", Effect::sync(|| "x".repeat(MAX_PAYLOAD_BYTES))).map(drop),
    );
    stops(ErrorKind::TooLarge, &["the step name", "the limit is 1024"], |durable| {
        durable.step("x".repeat(MAX_NAME_BYTES + 1), fine())
    });
}

#[test]
fn a_call_of_a_workflow_that_was_not_added() {
    stops(ErrorKind::UnknownWorkflow, &["version 2 of the workflow `bad`"], |durable| {
        durable.call(Workflow::new("bad", 2), ())
    });
}

#[test]
#[should_panic = "version 1 of the workflow `bad` was added twice"]
fn a_version_that_is_added_twice() {
    _ = Workflows::new().add(BAD, |_, ()| fine()).add(BAD, |_, ()| fine());
}
