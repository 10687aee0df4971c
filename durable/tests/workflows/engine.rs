//! Starting, listing, killing and deleting runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, now, sleep, yield_now};
use fibrant_durable::limits::MAX_PAYLOAD_BYTES;
use fibrant_durable::{ErrorKind, RunState, StepState, Workflow, Workflows};

use crate::support::{DAY, World, assert_error, ms, on_a_file, on_virtual_time, watchdog};

const OUTER: Workflow<(), u32, String> = Workflow::new("outer", 1);
const INNER: Workflow<(), u32, String> = Workflow::new("inner", 1);

fn nested(world: &World) -> Workflows {
    let (outer, inner) = (world.clone(), world.clone());
    Workflows::new()
        .add(OUTER, move |durable, ()| {
            let refused = durable.step("ask", Effect::<(), _>::fail("no".to_owned())).recover(drop);
            let call = durable.call(INNER, ()).on_interrupt(outer.step(&durable, "undo").or_die());
            refused.flat_map(|()| call)
        })
        .add(INNER, move |durable, ()| {
            inner.step(&durable, "inside").flat_map(move |()| durable.signal("end"))
        })
}

#[test]
fn runs_are_listed_with_their_states_and_steps() {
    on_virtual_time(async {
        let world = World::default();
        let engine = nested(&world).in_memory();
        let run = engine.start(OUTER, "a", ()).await?;
        world.wait("inside").await;
        let [outer, inner] = engine.runs().await?.try_into().unwrap();
        assert_eq!((&*outer.id, &*outer.workflow, outer.version), ("a", "outer", 1));
        assert_eq!((outer.state, outer.finished_at), (RunState::Running, None));
        assert_eq!(inner.caller.as_deref(), Some("a"));
        let [ask, call] = engine.steps("a").await?.try_into().unwrap();
        assert_eq!(
            (&*ask.name, ask.state, ask.result.as_deref()),
            ("ask", StepState::Failed, Some("\"no\""))
        );
        assert_eq!(
            (&*call.name, call.state, call.callee.as_ref()),
            ("inner", StepState::Started, Some(&inner.id))
        );

        sleep(DAY).await;
        engine.get(INNER, &inner.id).await?.unwrap().signal("end", 5).await?;
        assert_eq!(run.result().await?, Ok(5));
        let outer = engine.info("a").await?.unwrap();
        assert_eq!(
            (outer.state, outer.finished_at),
            (RunState::Succeeded, Some(outer.started_at + DAY))
        );
        assert!(engine.info("b").await?.is_none() && engine.get(OUTER, "b").await?.is_none());
        assert_error(engine.steps("b").await, ErrorKind::UnknownRun, &["run `b`"]);
        Ok(())
    });
}

#[test]
fn only_finished_runs_are_deleted_with_their_callees_and_their_ids_are_then_free() {
    on_virtual_time(async {
        let world = World::default();
        let engine = nested(&world).in_memory();
        let run = engine.start(OUTER, "a", ()).await?;
        world.wait("inside").await;
        assert_error(engine.delete("a").await, ErrorKind::Unfinished, &["run `a`"]);
        assert_eq!(engine.delete_finished(Duration::ZERO).await?, 0);
        run.cancel().await?;
        assert!(run.result().await?.unwrap_err().is_interrupted_only());
        run.cancel().await?;
        assert_error(run.signal("end", 1).await, ErrorKind::Finished, &["signal `end`"]);
        engine.delete("a").await?;
        assert!(engine.runs().await?.is_empty());

        let again = engine.start(INNER, "a", ()).await?;
        assert_error(run.cancel().await, ErrorKind::UnknownRun, &["deleted"]);
        again.signal("end", 1).await?;
        assert_eq!(again.result().await?, Ok(1));
        assert_eq!(engine.delete_finished(DAY).await?, 0);
        sleep(DAY).await;
        assert_eq!(engine.delete_finished(DAY).await?, 1);
        Ok(())
    });
}

#[test]
fn a_kill_ends_a_run_and_its_callees_with_no_compensation() {
    on_virtual_time(async {
        let world = World::default();
        let engine = nested(&world).in_memory();
        let run = engine.start(OUTER, "a", ()).await?;
        world.wait("inside").await;
        engine.kill("a").await?;
        assert_eq!(
            run.result().await?.unwrap_err().defect().unwrap().message(),
            "run `a` was killed"
        );
        sleep(DAY).await;
        assert_eq!(
            Vec::from_iter(engine.runs().await?.iter().map(|run| run.state)),
            [RunState::Died; 2]
        );
        assert_eq!(world.lines(), ["inside"]);
        Ok(())
    });
}

#[test]
fn a_stopped_callee_is_reported_to_whoever_awaits_its_caller_and_is_resumed_with_it() {
    on_virtual_time(async {
        let is_fixed = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_fixed);
        let workflows = Workflows::new().add(OUTER, |durable, ()| durable.call(INNER, ()));
        let workflows = workflows.add(INNER, move |durable, ()| {
            let flag = Arc::clone(&flag);
            durable.step(
                "fragile",
                Effect::sync(move || flag.load(Ordering::Relaxed).then_some(1).unwrap()),
            )
        });
        let engine = workflows.in_memory();
        let run = engine.start(OUTER, "a", ()).await?;
        for _ in ["before it stops", "after"] {
            assert_error(run.result().await, ErrorKind::Defect, &["run `call-", "step `fragile`"]);
        }
        is_fixed.store(true, Ordering::Relaxed);
        engine.resume("a").await?;
        assert_eq!(run.result().await?, Ok(1));
        Ok(())
    });
}

#[test]
fn a_start_that_cannot_be_honoured_is_refused_and_changes_nothing() {
    const SUM: Workflow<HashMap<String, u32>, u32, String> = Workflow::new("sum", 1);
    on_virtual_time(async {
        let sum = |_, numbers: HashMap<_, _>| Effect::succeed(numbers.values().sum());
        let engine = nested(&World::default()).add(SUM, sum).in_memory();
        let numbers = |count| (0..count).map(|number: u32| (number.to_string(), number)).collect();
        engine.start(SUM, "a", numbers(20)).await?;
        assert_error(
            engine.start(SUM, "a", numbers(3)).await,
            ErrorKind::IdReused,
            &["run `a`", "other input"],
        );
        assert_error(
            engine.start(INNER, "a", ()).await,
            ErrorKind::IdReused,
            &["`sum`", "`inner`"],
        );
        assert_error(engine.get(INNER, "a").await, ErrorKind::IdReused, &["`sum`"]);
        assert_error(engine.start(INNER, "", ()).await, ErrorKind::InvalidArgument, &["empty"]);
        assert_error(
            engine.start(INNER, &"x".repeat(1025), ()).await,
            ErrorKind::TooLarge,
            &["the id"],
        );
        let unknown = Workflow::<(), (), ()>::new("unknown", 1);
        assert_error(
            engine.start(unknown, "b", ()).await,
            ErrorKind::UnknownWorkflow,
            &["`unknown`"],
        );
        let large = HashMap::from([("x".repeat(MAX_PAYLOAD_BYTES), 1)]);
        assert_error(engine.start(SUM, "b", large).await, ErrorKind::TooLarge, &["the input"]);
        // Another map of the same entries, which are in another order.
        assert_eq!(engine.start(SUM, "a", numbers(20)).await?.result().await?, Ok(190));
        assert_eq!(engine.runs().await?.len(), 1);
        let retyped = engine.get(Workflow::<(), String, ()>::new("sum", 1), "a").await?.unwrap();
        assert_error(retyped.result().await, ErrorKind::Payload, &["the result of run `a`"]);
        Ok(())
    });
}

#[test]
fn a_sleep_of_a_year_and_a_timeout_round_each_step_are_exact_on_virtual_time() {
    const YEAR: Workflow<(), u64, String> = Workflow::new("year", 1);
    on_virtual_time(async {
        let workflows = Workflows::new().add(YEAR, |durable, ()| async move {
            let start = now();
            sleep(DAY * 365).await;
            for _ in 0..10 {
                let step = durable.step("work", Effect::<_, String>::succeed(()).delay(ms(7)));
                assert_eq!(step.timeout(ms(8)).await?, Some(()));
            }
            Ok(start.elapsed().as_millis() as u64)
        });
        let exit = workflows.in_memory().start(YEAR, "a", ()).await?.result().await?;
        assert_eq!(exit, Ok((DAY * 365 + ms(70)).as_millis() as u64));
        Ok(())
    });
}

#[test]
fn closing_ends_the_steps_and_fails_whoever_waits() {
    const HELD: Workflow<(), (), String> = Workflow::new("held", 1);
    on_a_file(|file| async move {
        let world = World::default();
        let outside = world.clone();
        let engine = file.open(Workflows::new().add(HELD, move |durable, ()| {
            let log = outside.clone();
            let end = Effect::sync(move || log.note("ended")).delay(ms(5));
            durable.step("held", outside.held("held").ensuring(end))
        }))?;
        let run = engine.start(HELD, "a", ()).await?;
        world.wait("held").await;
        let (result, ()) = futures_util::future::join(run.result(), engine.close()).await;
        assert_eq!(world.lines(), ["held", "ended"]);
        assert_error(result, ErrorKind::Closed, &["closed"]);
        assert_error(engine.runs().await, ErrorKind::Closed, &["closed"]);
        Ok(())
    });
}

/// If each event looked at every open step, this would take minutes, and the watchdog would end it.
#[test]
fn twenty_thousand_steps_side_by_side_run_and_replay() {
    const WIDE: Workflow<u64, u64, String> = Workflow::new("wide", 1);
    on_a_file(|file| async move {
        let world = World::default();
        let workflows = |world: World| {
            Workflows::new().add(WIDE, move |durable, width| {
                let (world, end) = (world.clone(), durable.signal::<(), _>("end"));
                let steps =
                    Effect::for_each_par(0..width, move |n| durable.step("n", Effect::succeed(n)));
                steps
                    .inspect(move |_| world.note("done"))
                    .zip(end)
                    .map(|(all, ())| all.iter().sum())
            })
        };
        let first = file.open(workflows(world.clone()))?.start(WIDE, "a", 20_000).await?;
        world.wait("done").await;
        drop(first);
        let run = file.open(workflows(world.clone()))?.start(WIDE, "a", 20_000).await?;
        run.signal("end", ()).await?;
        assert_eq!((run.result().await?, world.count("done")), (Ok(19_999 * 10_000), 2));
        Ok(())
    });
}

#[test]
fn closing_at_any_moment_reports_no_failure() {
    const BUSY: Workflow<(), (), String> = Workflow::new("busy", 1);
    watchdog(|| {
        for seed in 0..200 {
            let runtime = TestRuntime::new(seed);
            let closed = runtime.block_on(async move {
                let workflows = Workflows::new().add(BUSY, |durable, ()| async move {
                    loop {
                        durable.step("idle", async { Ok::<_, String>(()) }).await?;
                    }
                });
                let engine = workflows.in_memory();
                engine.start(BUSY, "a", ()).await?;
                for _ in 0..seed % 40 {
                    yield_now().await;
                }
                engine.close().await;
                Ok::<_, fibrant_durable::Error>(())
            });
            closed.unwrap();
            let lost = runtime.take_unobserved();
            assert!(lost.is_empty(), "with seed {seed}: {lost:?}");
        }
    });
}
