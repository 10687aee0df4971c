//! `drain` and `close`.

use fibrant::{Effect, now, sleep};
use fibrant_durable::{Durable, ErrorKind, RunState, StepState, Workflow, Workflows};
use futures_util::future::join;

use crate::support::{DAY, World, assert_error, ms, on_a_file, on_virtual_time};

const FLOW: Workflow<(), (), String> = Workflow::new("flow", 1);
const NAP: Workflow<u64, (), String> = Workflow::new("nap", 1);

fn flow(world: &World, body: fn(&World, &Durable) -> Effect<(), String>) -> Workflows {
    let world = world.clone();
    Workflows::new().add(FLOW, move |durable, ()| body(&world, &durable))
}

#[test]
fn a_value_that_a_step_gives_while_close_waits_for_it_is_kept_and_an_error_is_not() {
    let body = |world: &World, it: &Durable| {
        let masked = |name, result| {
            let step = world.held(name).flat_map(|()| Effect::from_result(result));
            it.step(name, step.uninterruptible())
        };
        let (log, inside) = (world.clone(), world.held("plain"));
        let plain =
            it.step("plain", inside.on_interrupt(Effect::sync(move || log.note("interrupted"))));
        let send = masked("send", Err("reset".to_owned())).recover(drop);
        masked("charge", Ok(())).zip_par(send).zip_par(plain).map(drop)
    };
    on_a_file(move |file| async move {
        let world = World::default();
        let engine = file.open(flow(&world, body))?;
        engine.start(FLOW, "a", ()).await?;
        world.until(|lines| lines.len() == 3).await;
        let release = async {
            world.wait("interrupted").await;
            ["charge", "send", "plain"].iter().for_each(|it| world.note(format!("{it} may end")));
        };
        join(engine.close(), release).await;
        assert_eq!(
            file.open(flow(&world, body))?.start(FLOW, "a", ()).await?.result().await?,
            Ok(())
        );
        assert_eq!(["charge", "send", "plain"].map(|name| world.count(name)), [1, 2, 2]);
        Ok(())
    });
}

#[test]
fn drain_lets_the_running_step_end_and_the_next_begins_with_its_timeout_after_the_restart() {
    let body = |world: &World, it: &Durable| {
        let log = world.clone();
        let second = it.step("second", Effect::sync(move || log.note("second")).delay(ms(5)));
        let second = second.timeout_fail(DAY, || "timed out".to_owned());
        it.step("first", world.held("first")).flat_map(|()| second)
    };
    on_a_file(move |file| async move {
        let world = World::default();
        let engine = file.open(flow(&world, body))?;
        engine.start(FLOW, "a", ()).await?;
        world.wait("first").await;
        let meanwhile = async {
            // Two round trips, after which the drain has begun.
            engine.runs().await?;
            engine.start(FLOW, "b", ()).await?;
            assert_eq!(engine.info("b").await?.unwrap().state, RunState::Queued);
            world.note("first may end");
            Ok(())
        };
        join(engine.drain(DAY), meanwhile).await.1?;
        assert_error(engine.runs().await, ErrorKind::Closed, &[]);
        assert_eq!(world.lines(), ["first", "first may end"]);

        file.backdate();
        let engine = file.open(flow(&world, body))?;
        assert_eq!(engine.steps("a").await?[0].state, StepState::Succeeded);
        for id in ["a", "b"] {
            assert_eq!(engine.start(FLOW, id, ()).await?.result().await?, Ok(()));
        }
        assert_eq!((world.count("first"), world.count("second")), (2, 2));
        Ok(())
    });
}

#[test]
fn drain_returns_with_the_last_step_or_interrupts_it_after_the_grace() {
    for (grace, lasts) in [(100, 30), (20, 20)] {
        on_virtual_time(async move {
            let workflows = flow(&World::default(), |_, it| it.signal("never"));
            let nap = |it: Durable, time| it.step("nap", Effect::succeed(()).delay(ms(time)));
            let engine = workflows.add(NAP, nap).in_memory();
            let start = now();
            let idle = engine.start(FLOW, "idle", ()).await?;
            let (short, long) =
                (engine.start(NAP, "short", 11).await?, engine.start(NAP, "long", 31).await?);
            sleep(ms(1)).await;
            let results = futures_util::future::join3(idle.result(), short.result(), long.result());
            let ((idle, short, long), ()) = join(results, engine.drain(ms(grace))).await;
            assert_eq!(start.elapsed(), ms(1 + lasts));
            assert_error(idle, ErrorKind::Closed, &[]);
            assert_eq!((short, long.is_ok()), (Ok(Ok(())), grace > lasts));
            Ok(())
        });
    }
}

#[test]
fn a_step_that_a_drain_holds_back_beside_a_running_one_uses_none_of_its_timeout() {
    let body = |world: &World, it: &Durable| {
        let next = it.step("next", Effect::succeed(()).delay(ms(5)));
        let next = next.timeout_fail(DAY, || "timed out".to_owned());
        let log = world.clone();
        let first =
            it.step("first", world.held("first")).inspect(move |()| log.note("slow may end"));
        first.zip(next).zip_par(it.step("slow", world.held("slow"))).map(drop)
    };
    on_a_file(move |file| async move {
        let world = World::default();
        let engine = file.open(flow(&world, body))?;
        engine.start(FLOW, "a", ()).await?;
        world.until(|lines| lines.len() == 2).await;
        let meanwhile = async {
            // Two round trips, after which the drain has begun.
            engine.runs().await?;
            engine.runs().await.map(|_| world.note("first may end"))
        };
        join(engine.drain(DAY), meanwhile).await.1?;
        file.backdate();
        assert_eq!(
            file.open(flow(&world, body))?.start(FLOW, "a", ()).await?.result().await?,
            Ok(())
        );
        assert_eq!((world.count("first"), world.count("slow")), (1, 1));
        Ok(())
    });
}

#[test]
fn a_close_cuts_a_drain_short() {
    on_virtual_time(async {
        let engine =
            flow(&World::default(), |world, it| it.step("held", world.held("held"))).in_memory();
        engine.start(FLOW, "a", ()).await?;
        let start = now();
        sleep(ms(1)).await;
        let close = async {
            sleep(DAY).await;
            engine.close().await;
        };
        join(engine.drain(std::time::Duration::MAX), close).await;
        assert_eq!(start.elapsed(), DAY + ms(1));
        Ok(())
    });
}
