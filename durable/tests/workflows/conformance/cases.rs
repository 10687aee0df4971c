use std::sync::atomic::{AtomicU32, Ordering};

use fibrant::{Cause, Effect, Outcome, Schedule, Task, channel, fork, now, sleep};
use fibrant_durable::{Durable, Error, Workflow, Workflows, idempotency_key};
use serde::{Deserialize, Serialize};

use super::{Backend, Host, fresh_id};
use crate::support::programs::{self, RANDOM, SHAPES, mix};
use crate::support::{DAY, World, ms};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Refusal {
    Odd(u32),
}

const HALVE: Workflow<u32, u32, Refusal> = Workflow::new("halve", 1);
const CALLER: Workflow<u32, u32, Refusal> = Workflow::new("caller", 1);
const LANES: Workflow<(), Vec<String>, String> = Workflow::new("lanes", 1);
const SIGNALS: Workflow<(), Vec<u32>, String> = Workflow::new("signals", 1);
const TIME: Workflow<(), Vec<u64>, String> = Workflow::new("time", 1);
const BOOK: Workflow<(), (), String> = Workflow::new("book", 1);
const AGENT: Workflow<(), (), String> = Workflow::new("agent", 1);
const KEYS: Workflow<(), (), String> = Workflow::new("keys", 1);
const MASKED: Workflow<(), (), String> = Workflow::new("masked", 1);
const LATE: Workflow<(), (Option<u32>, Option<u32>), String> = Workflow::new("late", 1);

pub fn workflows(world: &World) -> Workflows {
    fn with<I, W>(
        world: &World,
        body: fn(World, Durable, I) -> W,
    ) -> impl Fn(Durable, I) -> W + use<I, W> {
        let world = world.clone();
        move |durable, input| body(world.clone(), durable, input)
    }
    let log = world.clone();
    programs::workflows(0, i64::MAX, move |line| log.note(line))
        .add(HALVE, with(world, halve))
        .add(CALLER, |durable, number| durable.call(HALVE, number).map(|half| half + 100))
        .add(LANES, with(world, lanes))
        .add(SIGNALS, with(world, signals))
        .add(TIME, with(world, time))
        .add(BOOK, with(world, book))
        .add(AGENT, with(world, agent))
        .add(KEYS, with(world, keys))
        .add(MASKED, with(world, masked))
        .add(LATE, with(world, late))
}

fn halve(world: World, durable: Durable, number: u32) -> Effect<u32, Refusal> {
    let step = durable.step("halve", async move {
        world.note(format!("halve {number}"));
        if number.is_multiple_of(2) { Ok(number / 2) } else { Err(Refusal::Odd(number)) }
    });
    step.flat_map(
        |half| if half == 0 { Effect::die("nothing is left") } else { Effect::succeed(half) },
    )
}

pub async fn steps_give_their_values_and_typed_errors(host: Host) -> Result<(), Error> {
    assert_eq!(host.run(HALVE, 8).await?, Ok(4));
    assert_eq!(host.run(HALVE, 7).await?, Err(Cause::fail(Refusal::Odd(7))));
    // An error is a result like any other, and is not tried again.
    assert_eq!(host.world.lines(), ["halve 8", "halve 7"]);
    Ok(())
}

pub async fn the_same_id_gives_the_same_run(host: Host) -> Result<(), Error> {
    let id = fresh_id();
    for _ in 0..3 {
        assert_eq!(host.result(&host.start(HALVE, &id, 8).await?).await?, Ok(4));
    }
    assert_eq!(host.world.lines(), ["halve 8"]);
    Ok(())
}

pub async fn a_call_ends_as_its_callee_does(host: Host) -> Result<(), Error> {
    assert_eq!(host.run(CALLER, 8).await?, Ok(104));
    assert_eq!(host.run(CALLER, 7).await?, Err(Cause::fail(Refusal::Odd(7))));
    let cause = host.run(CALLER, 0).await?.unwrap_err();
    assert!(cause.defect().unwrap().message().contains("nothing is left"), "{cause:?}");
    assert_eq!(host.world.lines(), ["halve 8", "halve 7", "halve 0"]);
    Ok(())
}

/// The second lane overtakes the first, so the steps end in another order than they began.
async fn lanes(world: World, durable: Durable, (): ()) -> Result<Vec<String>, String> {
    let (sender, receiver) = channel::unbounded();
    for lane in ["a", "b"] {
        let (world, durable, sender) = (world.clone(), durable.clone(), sender.clone());
        fork(async move {
            for index in 0..3 {
                if (lane, index) == ("a", 0) {
                    durable.signal::<u32, String>("overtaken").await?;
                }
                world.step(&durable, format!("{lane}{index}")).await?;
                _ = sender.send(format!("{lane}{index}")).await;
            }
            Ok::<_, String>(())
        });
    }
    let mut order = Vec::new();
    while order.len() < 6 {
        order.extend(receiver.recv().await);
        world.note(format!("has {}", order.len()));
    }
    durable.signal::<u32, String>("end").await?;
    Ok(order)
}

pub async fn lanes_side_by_side_go_on_after_a_restart(mut host: Host) -> Result<(), Error> {
    let run = host.start(LANES, &fresh_id(), ()).await?;
    for (count, signal) in [("has 3", "overtaken"), ("has 6", "end")] {
        host.world.wait(count).await;
        host.restart().await?;
        host.signal(&run, signal, 0).await?;
    }
    let order = host.result(&run).await?.unwrap();
    assert_eq!(order, ["b0", "b1", "b2", "a0", "a1", "a2"]);
    assert!(order.iter().all(|step| host.world.count(step) == 1), "{:?}", host.world.lines());
    Ok(())
}

async fn signals(world: World, durable: Durable, (): ()) -> Result<Vec<u32>, String> {
    let next = |name| durable.signal::<u32, String>(name);
    assert_eq!(next("number").timeout(ms(5)).await?, None);
    world.step(&durable, "timed out").await?;
    let go = next("go").await?;
    Ok(vec![go, next("number").await?, next("number").await?, next("number").await?])
}

pub async fn signals_are_kept_in_order_and_a_timeout_loses_none(
    mut host: Host,
) -> Result<(), Error> {
    let run = host.start(SIGNALS, &fresh_id(), ()).await?;
    host.world.wait("timed out").await;
    host.signal(&run, "number", 1).await?;
    host.signal(&run, "number", 2).await?;
    host.restart().await?;
    host.signal(&run, "go", 9).await?;
    host.signal(&run, "number", 3).await?;
    assert_eq!(host.result(&run).await?, Ok(vec![9, 1, 2, 3]));
    Ok(())
}

async fn time(world: World, durable: Durable, (): ()) -> Result<Vec<u64>, String> {
    let start = now();
    let mut times = Vec::new();
    let mut mark = || times.push(start.elapsed().as_millis() as u64);
    sleep(ms(20)).await;
    mark();
    assert_eq!(Effect::<(), String>::from_future(sleep(DAY)).timeout(ms(20)).await?, None);
    mark();
    let (tries, steps) = (AtomicU32::new(0), durable.clone());
    let flaky = Task::new(move || {
        let number = tries.fetch_add(1, Ordering::Relaxed);
        steps.step("flaky", async move { if number < 2 { Err("busy".to_owned()) } else { Ok(()) } })
    });
    flaky.retry(Schedule::exponential(ms(20)).jittered()).await?;
    mark();
    world.note(format!("times {times:?}"));
    durable.signal::<u32, String>("end").await?;
    Ok(times)
}

pub async fn sleeps_timeouts_and_retries_go_by_the_journaled_clock(
    mut host: Host,
) -> Result<(), Error> {
    let run = host.start(TIME, &fresh_id(), ()).await?;
    host.world.until(|lines| !lines.is_empty()).await;
    let has_restarted = host.restart().await?;
    host.signal(&run, "end", 0).await?;
    let times = host.result(&run).await?.unwrap();
    assert!(times[0] >= 20 && times[1] >= times[0] + 20 && times[2] >= times[1] + 30, "{times:?}");
    // Code outside steps runs again at each replay, and reads the same times.
    let noted = host.world.after("times ");
    assert!(noted.len() > usize::from(has_restarted));
    assert!(noted.iter().all(|line| *line == format!("{times:?}")), "{noted:?}");
    Ok(())
}

fn book(world: World, durable: Durable, (): ()) -> Effect<(), String> {
    Effect::scoped(|scope| async move {
        let undo = |name| {
            let step = world.step(&durable, format!("undo {name}"));
            |(), outcome| if outcome == Outcome::Succeeded { Effect::succeed(()) } else { step }
        };
        scope.acquire(world.step(&durable, "flight"), undo("flight")).await?;
        scope.acquire(durable.step("hotel", world.held("hotel")), undo("hotel")).await?;
        Effect::never().await
    })
}

pub async fn a_cancel_waits_for_a_mask_and_compensates_in_reverse(host: Host) -> Result<(), Error> {
    let run = host.start(BOOK, &fresh_id(), ()).await?;
    host.world.wait("hotel").await;
    host.cancel(&run).await?;
    host.world.note("hotel may end");
    assert!(host.result(&run).await?.unwrap_err().is_interrupted_only());
    assert_eq!(
        host.world.lines(),
        ["flight", "hotel", "hotel may end", "undo hotel", "undo flight"]
    );
    Ok(())
}

fn agent(world: World, durable: Durable, (): ()) -> Effect<(), String> {
    durable.call(BOOK, ()).try_ensuring(world.step(&durable, "apologise"))
}

pub async fn a_cancel_reaches_a_callee_and_waits_for_its_compensation(
    host: Host,
) -> Result<(), Error> {
    host.world.note("hotel may end");
    let run = host.start(AGENT, &fresh_id(), ()).await?;
    host.world.wait("hotel").await;
    host.cancel(&run).await?;
    assert!(host.result(&run).await?.unwrap_err().is_interrupted_only());
    assert_eq!(
        host.world.lines()[1..],
        ["flight", "hotel", "undo hotel", "undo flight", "apologise"]
    );
    Ok(())
}

fn keys(world: World, durable: Durable, (): ()) -> Effect<(), String> {
    struct Local(World);
    impl Drop for Local {
        fn drop(&mut self) {
            self.0.note("destructor");
        }
    }
    let keyed = |body: Effect<(), String>| {
        let world = world.clone();
        let note = Effect::sync(move || world.note(format!("key {}", idempotency_key())));
        durable.step("same name", note.flat_map(|()| body))
    };
    let (first, second) = (keyed(Effect::succeed(())), keyed(world.held("pay")));
    let (undo, outside) = (world.step(&durable, "undo").or_die(), world.clone());
    let second = second.on_interrupt(undo).on_interrupt(Effect::sync(move || outside.note("undo")));
    Effect::new(async move {
        first.await?;
        let _local = Local(world);
        second.await
    })
}

pub async fn a_restart_compensates_nothing_and_repeats_the_step_in_flight_with_its_key(
    mut host: Host,
) -> Result<(), Error> {
    let run = host.start(KEYS, &fresh_id(), ()).await?;
    host.world.wait("pay").await;
    let has_restarted = host.restart().await?;
    if has_restarted {
        host.world.wait("destructor").await;
        host.world.until(|lines| lines.iter().filter(|line| *line == "pay").count() == 2).await;
    }
    host.world.note("pay may end");
    assert_eq!(host.result(&run).await?, Ok(()));
    assert_eq!(host.run(KEYS, ()).await?, Ok(()));
    let mut keys = host.world.after("key ");
    if has_restarted {
        assert_eq!(keys.remove(2), keys[1]);
    }
    assert!(keys.iter().all(|key| key.is_ascii() && key.len() <= 128));
    assert_eq!((keys.len(), keys.iter().collect::<std::collections::HashSet<_>>().len()), (4, 4));
    assert_eq!(host.world.count("undo"), 0);
    Ok(())
}

/// The mask is inside the step, where the workflow cannot see it.
fn masked(world: World, durable: Durable, (): ()) -> Effect<(), String> {
    let refund = world.step(&durable, "refund");
    Effect::uninterruptible_mask(move |restore| {
        let charge = restore.apply(durable.step("charge", world.held("charge").uninterruptible()));
        charge.flat_map(move |()| restore.apply(Effect::never()).try_ensuring(refund))
    })
}

pub async fn a_masked_step_that_was_cancelled_before_a_restart_is_still_compensated(
    mut host: Host,
) -> Result<(), Error> {
    let run = host.start(MASKED, &fresh_id(), ()).await?;
    host.world.wait("charge").await;
    host.cancel(&run).await?;
    // Closing an engine keeps the step's value. Restate's endpoint is restarted by a shutdown, which does not.
    let is_kept = matches!(host.backend, Backend::Local(..));
    let world = host.world.clone();
    let (restarted, ()) =
        futures_util::future::join(host.restart(), async { world.note("charge may end") }).await;
    let is_repeated = restarted? && !is_kept;
    assert!(host.result(&run).await?.unwrap_err().is_interrupted_only());
    assert_eq!((world.count("charge"), world.count("refund")), (1 + usize::from(is_repeated), 1));
    Ok(())
}

async fn late(
    world: World,
    durable: Durable,
    (): (),
) -> Result<(Option<u32>, Option<u32>), String> {
    let stuck = || {
        let world = world.clone();
        let endless = Effect::<u32, String>::never();
        endless.ensuring(Effect::sync(move || world.note("cleaned up")).delay(ms(5)))
    };
    let lost = durable.step("stuck", stuck()).timeout(ms(10)).await?;
    world.step(&durable, "next").await?;
    let recovers = Effect::uninterruptible_mask({
        let stuck = stuck();
        |restore| restore.apply(stuck).catch_cause(|_| Effect::<_, String>::succeed(7))
    });
    Ok((lost, durable.step("late", recovers).timeout(ms(10)).await?))
}

pub async fn an_interrupted_step_is_awaited_and_its_success_is_kept(
    host: Host,
) -> Result<(), Error> {
    assert_eq!(host.run(LATE, ()).await?, Ok((None, Some(7))));
    assert_eq!(host.world.lines(), ["cleaned up", "next", "cleaned up"]);
    Ok(())
}

pub async fn random_workflows_keep_their_ledger(host: Host) -> Result<(), Error> {
    let mut runs = Vec::new();
    for shape in 0..SHAPES {
        let (id, seed) = (fresh_id(), mix(shape, 7) % (1 << 40) * SHAPES + shape);
        runs.push(host.start(RANDOM, &id, (id.clone(), seed, 3)).await?);
    }
    for run in runs.iter().step_by(5) {
        host.cancel(run).await?;
    }
    for run in &runs {
        assert!(host.result(run).await?.err().is_none_or(|cause| cause.defect().is_none()));
    }
    assert!(host.world.after("ran ").len() > 40);
    programs::check(&host.world.lines());
    Ok(())
}
