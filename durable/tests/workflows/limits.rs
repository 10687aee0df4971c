//! `max_steps` and `max_runs`.

use fibrant::{Effect, now, sleep};
use fibrant_durable::testing::Checker;
use fibrant_durable::{Durable, Engine, Error, RunState, Workflow, Workflows};

use crate::support::{DAY, World, ms, on_a_file, on_virtual_time};

const JOB: Workflow<u32, (), String> = Workflow::new("job", 1);
const BOSS: Workflow<u32, (), String> = Workflow::new("boss", 1);

/// The body of a step that takes 10 ms, and notes when it begins and ends.
fn work(world: &World, number: u32) -> Effect<(), String> {
    let (begin, end) = (world.clone(), world.clone());
    let work = Effect::sync(move || begin.note(format!("+{number}")))
        .zip(Effect::succeed(()).delay(ms(10)));
    work.map(drop).ensuring(Effect::sync(move || end.note("-")))
}

fn jobs(world: &World, job: fn(&World, &Durable, u32) -> Effect<(), String>) -> Workflows {
    let world = world.clone();
    Workflows::new().add(JOB, move |durable, number| job(&world, &durable, number))
}

fn one_step(world: &World, durable: &Durable, number: u32) -> Effect<(), String> {
    durable.step("work", work(world, number))
}

/// The most steps that ran at once.
fn peak(world: &World) -> i32 {
    let mut running = 0;
    let count = |line: &String| {
        running += if line == "-" { -1 } else { 1 };
        running
    };
    world.lines().iter().map(count).max().unwrap()
}

async fn run_all(engine: &Engine, count: u32) -> Result<(), Error> {
    let mut runs = Vec::new();
    for number in 0..count {
        runs.push(engine.start(JOB, &number.to_string(), number).await?);
    }
    for run in runs {
        assert_eq!(run.result().await?, Ok(()));
    }
    Ok(())
}

fn in_order(numbers: impl IntoIterator<Item = u32>) -> Vec<String> {
    numbers.into_iter().map(|number| number.to_string()).collect()
}

#[test]
fn max_steps_bounds_the_steps_of_all_runs_and_keeps_their_order() {
    on_virtual_time(async {
        let (world, start) = (World::default(), now());
        let late =
            |world: &World, it: &Durable, number| one_step(world, it, number).delay(ms(1) * number);
        run_all(&jobs(&world, late).max_steps(1).in_memory(), 20).await?;
        assert_eq!(
            (peak(&world), world.after("+"), start.elapsed()),
            (1, in_order(0..20), ms(200))
        );

        let (world, start) = (World::default(), now());
        let wide = |world: &World, it: &Durable, _| {
            let (world, it) = (world.clone(), it.clone());
            Effect::for_each_par(0..10, move |number| one_step(&world, &it, number)).map(drop)
        };
        run_all(&jobs(&world, wide).max_steps(3).in_memory(), 3).await?;
        assert_eq!((peak(&world), start.elapsed()), (3, ms(100)));
        Ok(())
    });
}

#[test]
fn runs_that_are_all_due_after_a_restart_keep_to_max_steps() {
    let sleeper = |world: &World, it: &Durable, number| one_step(world, it, number).delay(DAY);
    on_a_file(move |file| async move {
        let world = World::default();
        let engine = file.open(jobs(&world, sleeper))?;
        for number in 0..60 {
            engine.start(JOB, &number.to_string(), number).await?;
        }
        engine.close().await;
        file.backdate();
        run_all(&file.open(jobs(&world, sleeper).max_steps(4))?, 60).await?;
        assert!(peak(&world) <= 4 && world.after("+").len() == 60);
        Ok(())
    });
}

#[test]
fn a_step_that_is_interrupted_while_it_waits_for_its_turn_never_runs() {
    on_virtual_time(async {
        let world = World::default();
        let job = |world: &World, it: &Durable, number| match number {
            0 => it.step("held", world.held("held")),
            _ => one_step(world, it, number).timeout(DAY).map(drop),
        };
        let engine = jobs(&world, job).max_steps(1).in_memory();
        engine.start(JOB, "holder", 0).await?;
        world.wait("held").await;
        assert_eq!(engine.start(JOB, "timed out", 1).await?.result().await?, Ok(()));
        let cancelled = engine.start(JOB, "cancelled", 2).await?;
        cancelled.cancel().await?;
        assert!(cancelled.result().await?.unwrap_err().is_interrupted_only());
        world.note("held may end");
        assert_eq!(engine.start(JOB, "last", 3).await?.result().await?, Ok(()));
        assert_eq!(world.after("+"), ["3"]);
        Ok(())
    });
}

#[test]
fn the_step_of_a_killed_run_counts_until_it_has_ended() {
    on_virtual_time(async {
        let world = World::default();
        let masked = |world: &World, it: &Durable, number| {
            it.step("work", work(world, number).uninterruptible())
        };
        let engine = jobs(&world, masked).max_steps(1).in_memory();
        engine.start(JOB, "killed", 9).await?;
        world.wait("+9").await;
        engine.kill("killed").await?;
        run_all(&engine, 2).await?;
        assert_eq!(peak(&world), 1);
        Ok(())
    });
}

#[test]
fn queued_runs_begin_in_order_and_their_timeouts_count_from_then() {
    on_virtual_time(async {
        let (world, start) = (World::default(), now());
        let hurried = |world: &World, it: &Durable, number| {
            one_step(world, it, number).timeout_fail(ms(15), || "timed out".to_owned())
        };
        run_all(&jobs(&world, hurried).max_runs(JOB, 1).in_memory(), 20).await?;
        assert_eq!(
            (peak(&world), world.after("+"), start.elapsed()),
            (1, in_order(0..20), ms(200))
        );
        Ok(())
    });
}

#[test]
fn max_runs_survives_a_restart_and_a_queued_run_can_be_signalled_cancelled_and_killed() {
    use RunState::{Cancelled, Died, Queued, Running, Succeeded};
    let job = |_: &World, it: &Durable, _| it.signal("go");
    async fn states(engine: &Engine) -> Result<Vec<RunState>, Error> {
        Ok(engine.runs().await?.iter().map(|run| run.state).collect())
    }
    on_a_file(move |file| async move {
        let limited = |limit| file.open(jobs(&World::default(), job).max_runs(JOB, limit));
        let engine = limited(2)?;
        for number in 0..7 {
            engine.start(JOB, &number.to_string(), number).await?;
        }
        engine.start(JOB, "2", 2).await?.cancel().await?;
        engine.kill("3").await?;
        engine.start(JOB, "4", 4).await?.signal("go", ()).await?;
        let before = [Running, Running, Cancelled, Died, Queued, Queued, Queued];
        assert_eq!(states(&engine).await?, before);
        engine.close().await;

        // A lower limit stops no run that has begun.
        let engine = limited(1)?;
        assert_eq!(states(&engine).await?, before);
        engine.kill("0").await?;
        assert_eq!(states(&engine).await?[4], Queued);
        engine.kill("1").await?;
        assert_eq!(engine.start(JOB, "4", 4).await?.result().await?, Ok(()));
        assert_eq!(states(&engine).await?[4..], [Succeeded, Running, Queued]);
        engine.close().await;

        let engine = file.open(jobs(&World::default(), job))?;
        assert_eq!(states(&engine).await?[5..], [Running, Running]);
        Ok(())
    });
}

#[test]
fn max_runs_bounds_callees_too() {
    on_virtual_time(async {
        let world = World::default();
        let boss =
            |it: Durable, count| Effect::for_each_par(0..count, move |n| it.call(JOB, n)).map(drop);
        let workflows = jobs(&world, one_step).add(BOSS, boss).max_runs(BOSS, 1).max_runs(JOB, 2);
        assert_eq!(workflows.in_memory().start(BOSS, "a", 9).await?.result().await?, Ok(()));
        assert_eq!((peak(&world), world.after("+").len()), (2, 9));
        Ok(())
    });
}

/// Each run works, and then calls the other workflow, or at the bottom its own.
fn circle(world: &World) -> Workflows {
    let body = |own, other| {
        let world = world.clone();
        move |it: Durable, depth: u32| {
            let call = match depth {
                0 => Effect::succeed(()),
                1 => it.call(own, 0),
                _ => it.call(other, depth - 1),
            };
            one_step(&world, &it, depth).flat_map(|()| call)
        }
    };
    let workflows = Workflows::new().add(JOB, body(JOB, BOSS)).add(BOSS, body(BOSS, JOB));
    workflows.max_runs(JOB, 1).max_runs(BOSS, 1).max_steps(1)
}

#[test]
fn no_limit_deadlocks_runs_that_call_themselves_or_each_other() {
    on_virtual_time(async {
        let engine = circle(&World::default()).in_memory();
        let mut runs = Vec::new();
        for (index, workflow) in [JOB, BOSS, JOB, BOSS].into_iter().enumerate() {
            runs.push(engine.start(workflow, &index.to_string(), 4).await?);
        }
        sleep(DAY).await;
        for run in runs {
            assert_eq!(run.result().await?, Ok(()));
        }
        Ok(())
    });
}

#[test]
fn limited_runs_finish_through_every_crash_and_every_cancel() {
    let report =
        Checker::new(JOB, 3).crash_after_cancel().check(|| (circle(&World::default()), drop));
    assert!(report.unwrap().crashes > 50);
}

#[test]
#[should_panic = "`max_steps` must be at least 1"]
fn a_limit_of_no_steps_is_refused() {
    _ = Workflows::new().max_steps(0);
}

#[test]
#[should_panic = "`max_runs` must be at least 1"]
fn a_limit_of_no_runs_is_refused() {
    _ = Workflows::new().max_runs(JOB, 0);
}
