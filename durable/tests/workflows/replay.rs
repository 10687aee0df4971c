//! Opening a file again, with the same code or with other code.

use fibrant::{Effect, Runtime, sleep, spawn, yield_now};
use fibrant_durable::{Durable, Error, ErrorKind, RunState, Workflow, Workflows};

use crate::support::{DAY, File, World, assert_error, ms, on_a_file, on_virtual_time, watchdog};

const FLOW: Workflow<(), u32, String> = Workflow::new("flow", 1);
const OTHER: Workflow<(), u32, String> = Workflow::new("other", 1);

type Body = fn(&World, &Durable) -> Effect<(), String>;

/// `body`, and then a wait for a signal.
fn code(world: &World, body: Body) -> Workflows {
    let world = world.clone();
    Workflows::new().add(OTHER, |durable, ()| durable.signal("end")).add(
        FLOW,
        move |durable, ()| {
            let world = world.clone();
            body(&world, &durable)
                .inspect(move |()| world.note("waits"))
                .flat_map(move |()| durable.signal("end"))
        },
    )
}

async fn run_half(file: &File, world: &World, body: Body) -> Result<(), Error> {
    let engine = file.open(code(world, body))?;
    engine.start(FLOW, "a", ()).await?;
    engine.start(OTHER, "b", ()).await?;
    world.wait("waits").await;
    engine.close().await;
    Ok(())
}

async fn finish(file: &File, body: Body) -> Result<Vec<String>, Error> {
    let world = World::default();
    let run = file.open(code(&world, body))?.start(FLOW, "a", ()).await?;
    run.signal("end", 1).await?;
    assert_eq!(run.result().await?, Ok(1));
    Ok(world.lines())
}

/// The new code stops the run and changes nothing, another run goes on, and the old code finishes it.
fn is_refused(old: Body, new: Body, kind: ErrorKind, phrases: &'static [&'static str]) {
    on_a_file(move |file| async move {
        run_half(&file, &World::default(), old).await?;
        let (before, world) = (file.entries(), World::default());
        let engine = file.open(code(&world, new))?;
        assert_error(engine.start(FLOW, "a", ()).await?.result().await, kind, phrases);
        let info = engine.info("a").await?.unwrap();
        assert_eq!((info.state, info.error.unwrap().kind()), (RunState::Stopped, kind));
        let other = engine.start(OTHER, "b", ()).await?;
        other.signal("end", 2).await?;
        assert_eq!(other.result().await?, Ok(2));
        engine.close().await;
        assert_eq!(file.entries()[..before.len()], before);
        assert_eq!(file.entries().len(), before.len() + 2);
        assert_eq!(world.lines().iter().find(|line| *line != "waits"), None);
        assert_eq!(finish(&file, old).await?, ["waits"]);
        Ok(())
    });
}

fn two_steps(world: &World, durable: &Durable) -> Effect<(), String> {
    world.step(durable, "one").zip(world.step(durable, "two")).map(drop)
}

#[test]
fn a_renamed_step_is_refused_with_both_names_and_the_position() {
    let renamed: Body = |world, it| world.step(it, "one").zip(world.step(it, "deux")).map(drop);
    is_refused(
        two_steps,
        renamed,
        ErrorKind::Mismatch,
        &["run `a`", "entry 3 is step `two`", "step `deux`"],
    );
}

#[test]
fn a_removed_step_is_refused() {
    is_refused(two_steps, |world, it| world.step(it, "one"), ErrorKind::Mismatch, &["step `two`"]);
}

#[test]
fn code_that_finishes_early_is_refused() {
    let early: Body =
        |world, it| world.step(it, "one").flat_map(|()| Effect::fail("no".to_owned()));
    is_refused(two_steps, early, ErrorKind::Mismatch, &["step `two`, where the code finishes"]);
}

#[test]
fn a_sleep_of_another_length_is_refused() {
    let [old, new]: [Body; 2] =
        [|_, _| Effect::from_future(sleep(ms(1))), |_, _| Effect::from_future(sleep(ms(2)))];
    is_refused(old, new, ErrorKind::Mismatch, &["a timer for 1 ms", "a timer for 2 ms"]);
}

#[test]
fn a_result_that_no_longer_decodes_is_refused_and_compensates_nothing() {
    let retyped: Body = |world, durable| {
        durable
            .step("one", Effect::succeed(1_u8))
            .map(drop)
            .try_ensuring(world.step(durable, "undo"))
    };
    is_refused(two_steps, retyped, ErrorKind::Payload, &["step `one` does not decode as `u8`"]);
}

#[test]
fn fixed_code_resumes_a_run_that_panicked() {
    on_a_file(|file| async move {
        let world = World::default();
        let broken: Body = |world, durable| {
            let two = durable.step("two", Effect::<(), _>::sync(|| panic!("oops")));
            world.step(durable, "one").zip(two).map(drop).try_ensuring(world.step(durable, "undo"))
        };
        let run = file.open(code(&world, broken))?.start(FLOW, "a", ()).await?;
        assert_error(run.result().await, ErrorKind::Defect, &["oops"]);
        drop(run);
        assert_eq!(world.lines(), ["one"]);
        assert_eq!(finish(&file, two_steps).await?, ["two", "waits"]);
        Ok(())
    });
}

#[test]
fn a_run_keeps_the_version_that_it_began_under() {
    const NEXT: Workflow<(), u32, String> = Workflow::new("flow", 2);
    on_a_file(|file| async move {
        run_half(&file, &World::default(), two_steps).await?;
        let add_next = |workflows: Workflows| workflows.add(NEXT, |_, ()| Effect::succeed(22));

        let run = file.open(add_next(Workflows::new()))?.start(NEXT, "a", ()).await?;
        assert_error(
            run.result().await,
            ErrorKind::UnknownWorkflow,
            &["version 1 of the workflow `flow`"],
        );
        run.signal("end", 11).await?;
        drop(run);

        let engine = file.open(add_next(code(&World::default(), two_steps)))?;
        assert_eq!(engine.start(NEXT, "a", ()).await?.result().await?, Ok(11));
        assert_eq!(engine.start(NEXT, "c", ()).await?.result().await?, Ok(22));
        Ok(())
    });
}

/// Lanes whose first steps are asked for in one go, after the given numbers of yields.
fn lanes(world: &World, durable: &Durable, yields: [u32; 3]) -> Effect<(), String> {
    let (world, durable) = (world.clone(), durable.clone());
    let lanes = Effect::for_each_par(yields.into_iter().enumerate(), move |(lane, yields)| {
        let (world, durable) = (world.clone(), durable.clone());
        async move {
            for step in 0..3 {
                for _ in 0..yields {
                    yield_now().await;
                }
                world.step(&durable, format!("{lane}.{step}")).await?;
            }
            Ok(())
        }
    });
    lanes.map(drop)
}

#[test]
fn replay_does_not_depend_on_turns_or_on_the_yield_budget_of_the_runtime() {
    watchdog(|| {
        let runtime = |steps| Runtime::builder().workers(2).yield_after(steps).build().unwrap();
        let (first, second) = (runtime(1), runtime(100_000));
        let mut file = File::new(first.handle());
        let second = second.handle();
        let test = async move {
            run_half(&file, &World::default(), |world, it| lanes(world, it, [1000, 300, 0]))
                .await?;
            file.runtime = second;
            finish(&file, |world, it| lanes(world, it, [0, 300, 1000])).await
        };
        assert_eq!(first.block_on(test).unwrap(), ["waits"]);
    });
}

#[test]
fn a_shutdown_of_the_runtime_compensates_nothing_and_ends_the_wait_for_a_result() {
    on_a_file(|mut file| async move {
        let held: Body = |world, it| {
            it.step("pay", world.held("pay")).on_interrupt(world.step(it, "undo").or_die())
        };
        let (world, doomed) = (World::default(), Runtime::builder().workers(1).build().unwrap());
        let lasting = std::mem::replace(&mut file.runtime, doomed.handle());
        let run = file.open(code(&world, held))?.start(FLOW, "a", ()).await?;
        world.wait("pay").await;
        assert!(doomed.shutdown(DAY).is_ok());
        assert_error(run.result().await, ErrorKind::Closed, &["shut down"]);
        drop(run);
        assert_eq!(world.lines(), ["pay"]);
        file.runtime = lasting;
        assert_eq!(finish(&file, |world, it| world.step(it, "pay")).await?, ["pay", "waits"]);
        Ok(())
    });
}

/// Shuts the runtime down under a step, which ends as `end` does once a service that it uses has gone.
fn outlives_its_service(end: fn() -> Effect<(), String>) {
    on_a_file(move |mut file| async move {
        let (world, doomed) = (World::default(), Runtime::builder().workers(1).build().unwrap());
        let (outside, inside) = (world.clone(), world.clone());
        let start_roots = Effect::sync(move || {
            let gone = Effect::sync(move || outside.note("pay may end"));
            drop(spawn(Effect::<()>::never().on_interrupt(gone)));
            // Roots are interrupted in turn, so these put the run's turn long after the service's.
            (0..50_000).for_each(|_| drop(spawn(Effect::<()>::never())));
        });
        // It stays, or the run would take its early turn.
        let started = world.clone();
        drop(doomed.spawn(start_roots.flat_map(move |()| started.held("roots"))));
        world.wait("roots").await;
        let workflows = Workflows::new().add(FLOW, move |it, ()| {
            let pay = it.step("pay", inside.held("pay").flat_map(move |()| end()));
            pay.map(|()| 0).ensuring(inside.step(&it, "undo").or_die())
        });
        let lasting = std::mem::replace(&mut file.runtime, doomed.handle());
        let run = file.open(workflows)?.start(FLOW, "a", ()).await?;
        world.wait("pay").await;
        assert!(doomed.shutdown(DAY).is_ok());
        let result = run.result().await;
        drop(run);
        assert_eq!(file.entries()[2..], [""; 0]);
        assert_error(result, ErrorKind::Closed, &["shut down"]);
        file.runtime = lasting;
        assert_eq!(finish(&file, |world, it| world.step(it, "pay")).await?, ["pay", "waits"]);
        Ok(())
    });
}

#[test]
fn however_a_step_ends_in_a_shutdown_it_is_not_journaled_and_runs_again() {
    outlives_its_service(|| Effect::fail("the service has gone".to_owned()));
    outlives_its_service(|| Effect::succeed(()));
    outlives_its_service(|| Effect::die("the service has gone"));
    outlives_its_service(|| Effect::new(async { spawn(Effect::never()).join().await }));
}

#[test]
fn after_a_time_down_sleeps_end_in_order_and_a_new_timeout_has_its_full_length() {
    const LATE: Workflow<(), (u32, bool), String> = Workflow::new("late", 1);
    let workflows = || {
        Workflows::new().add(LATE, |durable, ()| async move {
            let after = |days| Effect::<_, String>::succeed(days).delay(DAY * days);
            let first = after(3).race(after(2)).await?;
            let step = durable.step("work", Effect::<_, String>::succeed(()).delay(ms(5)));
            // Only the first sleep was let go early, to keep the order.
            sleep(ms(1)).await;
            Ok((first, step.timeout(DAY).await?.is_some()))
        })
    };
    on_a_file(move |file| async move {
        file.open(workflows())?.start(LATE, "a", ()).await?;
        crate::fixture::backdate(&rusqlite::Connection::open(&file.path).unwrap());
        assert_eq!(
            file.open(workflows())?.start(LATE, "a", ()).await?.result().await?,
            Ok((2, true))
        );
        Ok(())
    });
}

#[test]
fn a_cancel_is_not_overtaken_by_a_deadline_whose_timer_has_not_fired() {
    let body: Body = |world, durable| {
        let (world, durable) = (world.clone(), durable.clone());
        let undo = durable.step("undo", Effect::succeed(()).delay(ms(5))).timeout(DAY);
        let log = world.clone();
        let undo = undo.map(move |undone| log.note(format!("undone: {undone:?}")));
        let lanes = Effect::for_each_par([1], move |days| {
            let charge = world.step(&durable, "charge");
            async move {
                sleep(DAY * days).await;
                charge.await
            }
        });
        lanes.map(drop).try_ensuring(undo)
    };
    on_a_file(move |file| async move {
        let engine = file.open(code(&World::default(), body))?;
        engine.start(FLOW, "a", ()).await?;
        engine.close().await;
        crate::fixture::backdate(&rusqlite::Connection::open(&file.path).unwrap());
        // With no code to fire the timer, the cancel comes first and has a late stamp, as on Restate.
        let engine = file.open(Workflows::new())?;
        engine.get(FLOW, "a").await?.unwrap().cancel().await?;
        engine.close().await;
        let world = World::default();
        let run = file.open(code(&world, body))?.start(FLOW, "a", ()).await?;
        assert!(run.result().await?.unwrap_err().is_interrupted_only());
        assert_eq!(world.lines(), ["undone: Some(())"]);
        Ok(())
    });
}

#[test]
fn a_race_of_signals_that_came_early_takes_the_oldest_and_keeps_the_other() {
    const CART: Workflow<(), [u32; 2], String> = Workflow::new("cart", 1);
    on_virtual_time(async {
        let workflows = Workflows::new().add(CART, |durable, ()| async move {
            durable.signal::<(), String>("go").await?;
            let next = || durable.signal::<u32, String>("add").race(durable.signal("checkout"));
            Ok([next().await?, next().timeout(DAY).await?.unwrap_or(0)])
        });
        let engine = workflows.in_memory();
        for [first, second] in [["add", "checkout"], ["checkout", "add"]] {
            let run = engine.start(CART, first, ()).await?;
            run.signal(first, 1).await?;
            run.signal(second, 2).await?;
            run.signal("go", ()).await?;
            assert_eq!(run.result().await?, Ok([1, 2]));
        }
        Ok(())
    });
}

#[test]
fn some_of_nothing_stays_some_as_an_input_a_signal_a_result_and_an_output() {
    type Nested = Vec<Option<Option<()>>>;
    const ECHO: Workflow<Nested, (Nested, Nested, Option<()>), String> = Workflow::new("echo", 1);
    on_virtual_time(async {
        let workflows = Workflows::new().add(ECHO, |durable, input| async move {
            let sent = durable.step("send", Effect::<_, String>::succeed(()).timeout(DAY)).await?;
            Ok((input, durable.signal::<_, String>("more").await?, sent))
        });
        let all = vec![None, Some(None), Some(Some(()))];
        let run = workflows.in_memory().start(ECHO, "a", all.clone()).await?;
        assert_error(run.signal("more", Some(f64::NAN)).await, ErrorKind::Payload, &["NaN"]);
        run.signal("more", &all).await?;
        assert_eq!(run.result().await?, Ok((all.clone(), all, Some(()))));
        Ok(())
    });
}

#[test]
fn a_timeout_that_begins_between_two_missed_deadlines_has_its_full_length() {
    const LATE: Workflow<(), (bool, bool), String> = Workflow::new("late", 1);
    let workflows = || {
        Workflows::new().add(LATE, |durable, ()| {
            let step = durable.step("work", Effect::succeed(()).delay(ms(5)));
            let first = step.timeout(DAY).delay(DAY);
            let second = Effect::succeed(()).delay(DAY * 3).timeout(DAY * 2);
            first.zip_par(second).map(|(first, second)| (first.is_some(), second.is_some()))
        })
    };
    on_a_file(move |file| async move {
        file.open(workflows())?.start(LATE, "a", ()).await?;
        crate::fixture::backdate(&rusqlite::Connection::open(&file.path).unwrap());
        let run = file.open(workflows())?.start(LATE, "a", ()).await?;
        assert_eq!(run.result().await?, Ok((true, false)));
        Ok(())
    });
}
