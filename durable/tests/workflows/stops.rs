//! Stopped runs: who hears of them, cancelling them, and the time for which they were stopped.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use fibrant::{Cause, Effect, Schedule, Task, sleep};
use fibrant_durable::testing::Checker;
use fibrant_durable::{Durable, Engine, ErrorKind, RunState, Workflow, Workflows};
use futures_util::FutureExt;

use crate::support::{DAY, World, assert_error, ms, on_a_file, on_virtual_time};

const FLOW: Workflow<(), (), String> = Workflow::new("flow", 1);
const CALLER: Workflow<(), (), String> = Workflow::new("caller", 1);

type Body = fn(&World, &Durable) -> Effect<(), String>;

fn flow(
    world: &World,
    body: impl Fn(&World, &Durable) -> Effect<(), String> + Send + Sync + 'static,
) -> Workflows {
    let world = world.clone();
    let workflows = Workflows::new().add(FLOW, move |durable, ()| body(&world, &durable));
    workflows.add(CALLER, |durable, ()| durable.call(FLOW, ()))
}

fn broken(durable: &Durable) -> Effect<(), String> {
    durable.step("broken", Effect::sync(|| panic!("oops")))
}

/// Books, and undoes that if `rest` is interrupted.
fn booked(world: &World, durable: &Durable, rest: Effect<(), String>) -> Effect<(), String> {
    world
        .step(durable, "book")
        .flat_map(|()| rest)
        .on_interrupt(world.step(durable, "undo").or_die())
}

#[test]
fn each_stop_is_reported_once_and_not_for_the_callers_that_wait_for_it() {
    on_virtual_time(async {
        let world = World::default();
        let log = world.clone();
        let workflows = flow(&world, |_, durable| broken(durable)).on_stopped(move |run| {
            let kind = run.error.as_ref().unwrap().kind();
            log.note(format!("{} {:?} {kind:?} {:?}", run.workflow, run.state, run.caller));
        });
        let engine = workflows.in_memory();
        let run = engine.start(CALLER, "a", ()).await?;
        for stops in 1..=2 {
            for _ in 0..3 {
                assert_error(run.result().await, ErrorKind::Defect, &["oops"]);
                sleep(DAY).await;
            }
            assert_eq!(world.lines(), vec![r#"flow Stopped Defect Some("a")"#; stops]);
            engine.resume("a").await?;
        }
        Ok(())
    });
}

#[test]
fn a_hook_that_panics_or_waits_for_the_engine_does_no_harm() {
    on_a_file(|file| async move {
        let (world, shared) = (World::default(), Arc::new(OnceLock::<Engine>::new()));
        let (log, inside) = (world.clone(), Arc::clone(&shared));
        let engine =
            file.open(flow(&world, |_, durable| broken(durable)).on_stopped(move |run| {
                let info = inside.get().unwrap().info(&run.id).now_or_never();
                log.note(info.unwrap().unwrap_err().to_string());
                log.note(format!("{:?}", inside.get().unwrap().drain(DAY).now_or_never()));
                panic!("the hook fails");
            }))?;
        shared.set(engine.clone()).unwrap();
        engine.start(FLOW, "a", ()).await?;
        world.until(|lines| lines.len() == 2).await;
        assert!(world.lines()[0].contains("`on_stopped` cannot wait for the engine"));
        assert_eq!(world.lines()[1], "Some(())");
        engine.close().await;
        Ok(())
    });
}

#[test]
fn a_cancel_compensates_even_if_the_step_in_flight_keeps_panicking() {
    let bodies: [Body; 2] = [
        |world, it| booked(world, it, broken(it)),
        |world, it| booked(world, it, broken(it).uninterruptible()),
    ];
    for body in bodies {
        on_virtual_time(async move {
            let world = World::default();
            let run = flow(&world, body).in_memory().start(FLOW, "a", ()).await?;
            assert_error(run.result().await, ErrorKind::Defect, &["step `broken`"]);
            run.cancel().await?;
            assert!(run.result().await?.unwrap_err().is_interrupted_only());
            assert_eq!(world.lines(), ["book", "undo"]);
            Ok(())
        });
    }
}

#[test]
fn a_cancel_reaches_a_stopped_callee_and_one_that_is_just_stopping() {
    on_virtual_time(async {
        let world = World::default();
        let engine = flow(&world, |world, it| {
            // The attempt waits for this step after the other has panicked.
            let slow = it.step("slow", world.held("slow").uninterruptible());
            booked(world, it, broken(it).zip_par(slow).map(drop))
        })
        .in_memory();
        for (id, is_stopped) in [("stopping", false), ("stopped", true)] {
            let run = engine.start(CALLER, id, ()).await?;
            sleep(DAY).await;
            assert_eq!(engine.runs().await?.pop().unwrap().state == RunState::Stopped, is_stopped);
            run.cancel().await?;
            sleep(DAY).await;
            world.note("slow may end");
            sleep(DAY).await;
            assert!(run.result().await?.unwrap_err().is_interrupted_only());
        }
        assert_eq!((world.count("slow"), world.count("undo")), (2, 2));
        Ok(())
    });
}

#[test]
fn a_compensation_that_panics_still_stops_its_run() {
    on_virtual_time(async {
        let body: Body = |_, it| it.signal("never").on_interrupt(broken(it).or_die());
        let run = flow(&World::default(), body).in_memory().start(FLOW, "a", ()).await?;
        run.cancel().await?;
        assert_error(run.result().await, ErrorKind::Defect, &["step `broken`"]);
        Ok(())
    });
}

/// Tries for ever a step that takes 10 ms, cannot be interrupted, and fails.
fn retried(
    durable: &Durable,
    wrap: fn(Effect<(), String>) -> Effect<(), String>,
) -> Effect<(), String> {
    let durable = durable.clone();
    let attempt = move || {
        let busy = Effect::fail("busy".to_owned()).delay(ms(10)).uninterruptible();
        wrap(durable.step("try", busy))
    };
    Task::new(attempt).retry(Schedule::fixed(ms(20)))
}

async fn cancel_during_a_try(
    world: &World,
    body: Body,
) -> Result<Cause<String>, fibrant_durable::Error> {
    let run = flow(world, body).in_memory().start(FLOW, "a", ()).await?;
    sleep(ms(5)).await;
    run.cancel().await?;
    Ok(run.result().await?.unwrap_err())
}

#[test]
fn a_cancel_during_a_failing_try_ends_as_a_cancel_unless_a_compensation_fails() {
    on_virtual_time(async {
        let world = World::default();
        let plain: Body =
            |world, it| booked(world, it, retried(it, |step| step.map_err(|it| it + "!")));
        assert!(cancel_during_a_try(&world, plain).await?.is_interrupted_only());
        assert_eq!(world.lines(), ["book", "undo"]);
        let masked: Body = |_, it| retried(it, Effect::uninterruptible);
        assert!(cancel_during_a_try(&world, masked).await?.is_interrupted_only());
        let stuck: Body = |_, it| {
            retried(it, |step| step).try_ensuring(it.step("undo", Effect::fail("stuck".to_owned())))
        };
        assert!(cancel_during_a_try(&world, stuck).await?.failure().is_some());
        let outlived: Body = |_, it| {
            let book = it.step("book", Effect::fail("busy".to_owned()).delay(ms(10))).recover(drop);
            let undo = it.step("undo", Effect::fail("stuck".to_owned()));
            Effect::acquire_release(book, |_| Effect::never(), |(), _| undo)
        };
        assert_eq!(cancel_during_a_try(&world, outlived).await?, Cause::fail("stuck".to_owned()));
        Ok(())
    });
}

#[test]
fn a_cancel_at_any_entry_of_a_retry_ends_as_a_cancel() {
    let report = Checker::new(FLOW, ()).crash_after_cancel().check(|| {
        let body: Body = |_, it| {
            let (it, tries) = (it.clone(), AtomicU32::new(0));
            let attempt = move || {
                let result =
                    (tries.fetch_add(1, Relaxed) == 2).then_some(()).ok_or("busy".to_owned());
                it.step("try", Effect::from_result(result).delay(ms(10)).uninterruptible())
            };
            Task::new(attempt).retry(Schedule::fixed(ms(20)))
        };
        (flow(&World::default(), body), |exit: fibrant::Exit<(), String>| {
            assert!(exit.err().is_none_or(|cause| cause.is_interrupted_only()));
        })
    });
    assert!(report.unwrap().cancels > 8);
}

#[test]
fn the_value_of_a_masked_step_is_kept_when_a_step_beside_it_stops_the_run() {
    on_virtual_time(async {
        let world = World::default();
        let engine = flow(&world, |world, it| {
            let log = world.clone();
            let charge = Effect::sync(move || log.note("charge")).delay(DAY).uninterruptible();
            it.step("charge", charge).zip_par(broken(it)).map(drop)
        })
        .in_memory();
        let run = engine.start(FLOW, "a", ()).await?;
        for _ in 0..2 {
            assert_error(run.result().await, ErrorKind::Defect, &["oops"]);
            engine.resume("a").await?;
        }
        assert_eq!(world.lines(), ["charge"]);
        Ok(())
    });
}

#[test]
fn a_signal_does_not_wait_for_the_steps_of_a_run_that_is_stopping() {
    on_virtual_time(async {
        let body: Body = |world, it| {
            it.step("slow", world.held("slow").uninterruptible()).zip_par(broken(it)).map(drop)
        };
        let world = World::default();
        let run = flow(&world, body).in_memory().start(FLOW, "a", ()).await?;
        sleep(DAY).await;
        run.signal("poke", ()).await?;
        world.note("slow may end");
        assert_error(run.result().await, ErrorKind::Defect, &["oops"]);
        Ok(())
    });
}

fn ship(durable: &Durable) -> Effect<(), String> {
    let step = durable.step("ship", Effect::succeed(()).delay(ms(20)));
    step.timeout_fail(ms(60_000), || "timed out".to_owned())
}

/// Runs `before`, panics there for a day, and is then mended and goes on with `after`.
fn stopped_for_a_day(before: Body, after: Body, expected: Result<(), &'static str>) {
    on_virtual_time(async move {
        let is_mended = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_mended);
        let workflows = flow(&World::default(), move |world, it| {
            let (is_mended, after) = (flag.load(Relaxed), after(world, it));
            before(world, it).inspect(move |()| assert!(is_mended)).flat_map(|()| after)
        });
        let engine = workflows.in_memory();
        let run = engine.start(FLOW, "a", ()).await?;
        for has_been_mended in [false, true] {
            assert_error(run.result().await, ErrorKind::Defect, &[]);
            sleep(DAY).await;
            is_mended.store(has_been_mended, Relaxed);
            engine.resume("a").await?;
        }
        assert_eq!(run.result().await?, expected.map_err(|error| Cause::fail(error.to_owned())));
        Ok(())
    });
}

#[test]
fn time_for_which_a_run_was_stopped_does_not_count_against_a_wait_that_it_had_not_begun() {
    stopped_for_a_day(|_, _| Effect::succeed(()), |_, it| ship(it), Ok(()));
    stopped_for_a_day(|world, it| world.step(it, "pack"), |_, it| ship(it), Ok(()));
    stopped_for_a_day(|_, _| Effect::succeed(()).delay(ms(5)), |_, it| ship(it), Ok(()));
    let by_the_clock: Body = |_, it| {
        let step = it.step("ship", Effect::succeed(()).delay(ms(20)));
        let step = Effect::suspend(|| step.timeout_at(fibrant::now() + ms(60_000)));
        step.flat_map(|done| Effect::from_result(done.ok_or("timed out".to_owned())))
    };
    stopped_for_a_day(|world, it| world.step(it, "pack"), by_the_clock, Ok(()));
}

#[test]
fn a_wait_that_had_begun_goes_on_while_its_run_is_stopped() {
    on_virtual_time(async {
        let is_mended = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_mended);
        let workflows = flow(&World::default(), move |world, it| {
            let is_mended = flag.load(Relaxed);
            let inside = world.step(it, "pack").inspect(move |()| assert!(is_mended));
            inside.zip(ship(it)).map(drop).timeout_fail(DAY, || "a day has passed".to_owned())
        });
        let engine = workflows.in_memory();
        let run = engine.start(FLOW, "a", ()).await?;
        assert_error(run.result().await, ErrorKind::Defect, &[]);
        sleep(DAY * 2).await;
        is_mended.store(true, Relaxed);
        engine.resume("a").await?;
        assert_eq!(run.result().await?, Err(Cause::fail("a day has passed".to_owned())));
        Ok(())
    });
}

#[test]
fn a_step_that_a_signal_to_a_stopped_run_sets_off_has_its_whole_timeout_at_every_replay() {
    let body: Body = |world, it| {
        let (shipped, end) = (world.step(it, "shipped"), it.signal::<(), _>("end"));
        it.signal::<(), _>("approved").zip(ship(it)).zip(shipped).zip(end).map(drop)
    };
    on_a_file(move |file| async move {
        let world = World::default();
        file.open(flow(&world, body))?.start(FLOW, "a", ()).await?;
        let engine = file.open(Workflows::new())?;
        engine.get(FLOW, "a").await?.unwrap().signal("approved", ()).await?;
        engine.close().await;
        file.backdate();
        let engine = file.open(flow(&world, body))?;
        world.wait("shipped").await;
        engine.close().await;
        file.backdate();
        let run = file.open(flow(&world, body))?.start(FLOW, "a", ()).await?;
        run.signal("end", ()).await?;
        assert_eq!(run.result().await?, Ok(()));
        Ok(())
    });
}
