//! Where interruption takes effect, what it leaves alone, and how finalizers run.

use std::convert::Infallible;

use fibrant::sync::Latch;
use fibrant::testing::{Checker, TestRuntime};
use fibrant::{Cause, Effect, FiberHandle, Task, channel, fork, sleep, yield_now};

use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time, run, watchdog, workers};

fn interrupt_self() -> Effect<()> {
    Effect::sync(|| FiberHandle::current().unwrap().interrupt())
}

#[test]
fn no_step_that_runs_user_work_starts_once_the_fiber_is_interrupted() {
    let started = || -> Result<(), Infallible> { panic!("the step started") };
    let steps = [
        Effect::sync(move || _ = started()),
        Effect::attempt(started),
        Effect::new(async move { started() }),
        Effect::from_future(async move { _ = started() }),
        Effect::blocking(move |_| started()),
        Effect::async_callback(move |_| _ = started()),
        Effect::attempt(started).uninterruptible(),
        Effect::acquire_release(
            Effect::attempt(started),
            |_| Effect::unit(),
            |(), _| Effect::unit(),
        ),
    ];
    for step in steps {
        assert!(run(interrupt_self().zip(step)).unwrap_err().is_interrupted_only());
    }
}

#[test]
fn suspend_and_continuations_run_in_an_interrupted_fiber_which_exits_with_its_value() {
    let effect =
        interrupt_self().flat_map(|()| Effect::suspend(|| Effect::succeed(1))).map(|n| n + 1);
    assert_eq!(run(effect), Ok(2));
}

#[test]
fn a_value_that_has_arrived_reaches_its_await_and_its_continuation() {
    let runtime = TestRuntime::new(0);
    let (tx, rx) = channel::unbounded();
    let (nested, plain) = (rx.recv_effect::<Infallible>(), rx.clone());
    let fibers = [
        runtime.spawn(rx.recv_effect().map(|n| n.unwrap() + 1)),
        runtime.spawn(async move { Ok(nested.await?.unwrap() + 1) }),
        runtime.spawn(async move { Ok(plain.recv().await.unwrap() + 1) }),
    ];
    runtime.run_until_idle();
    for fiber in &fibers {
        tx.try_send(1).unwrap();
        fiber.handle().interrupt();
    }
    for fiber in fibers {
        assert_eq!(runtime.finish(fiber).unwrap(), Ok::<_, Cause>(2));
    }
}

#[test]
fn the_value_of_a_masked_region_reaches_the_block_that_awaits_it() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let masked = log.note("masked").zip(gate.wait_effect()).map(|_| 7).uninterruptible();
        let fiber = fork(async move { Ok::<_, Infallible>(masked.await? + 1) });
        log.wait_for("masked").await;
        fiber.handle().interrupt();
        yield_now().await;
        gate.count_down();
        assert_eq!(fiber.await, Ok(8));
    });
}

#[test]
fn masked_code_that_restores_for_one_wait_always_records_what_was_delivered() {
    let (queue, items) = channel::unbounded();
    let log = Log::default();
    let (sender, receiver, record) = (queue.clone(), items.clone(), log.clone());
    let task = Task::new(move || {
        let (wait, record) = (receiver.recv_effect(), record.clone());
        let take = Effect::uninterruptible_mask(move |restore| {
            restore.apply(wait).flat_map(move |_| record.note_later("recorded"))
        });
        let (sender, yielded) = (sender.clone(), Effect::from_future(yield_now()));
        let give = yielded.map(move |()| sender.try_send(()).unwrap()).uninterruptible();
        Effect::uninterruptible_mask(|restore| restore.apply(take).zip_par(give))
    });
    let is_conserved = |exit: &fibrant::Exit<_>| {
        let found = log.take().len() + items.try_recv_many(&mut Vec::new(), 9);
        found == 1 || (found == 0 && exit.is_err())
    };
    assert!(Checker::new().interruptions(&task, is_conserved).unwrap() > 8);
}

#[test]
fn a_fiber_that_is_interrupted_at_once_still_runs_its_finalizer() {
    on_every_host(|| async {
        let log = Log::default();
        let fiber = fork(Effect::<()>::never().ensuring(log.note_later("finalizer")));
        assert!(fiber.interrupt().await.is_err());
        assert_eq!(log.take(), ["finalizer"]);
    });
}

#[test]
fn finalizers_run_innermost_first_and_may_sleep_fork_and_time_out() {
    on_virtual_time(|| async {
        let log = Log::default();
        let forks = log.note("forked").delay(SECOND).fork().flat_map(|child| child.join());
        let times_out = Effect::<()>::never().timeout(SECOND).zip(log.note("timed out")).map(drop);
        let fiber = fork(
            Effect::<()>::never()
                .ensuring(log.note("slept").delay(HOUR))
                .ensuring(forks)
                .ensuring(times_out),
        );
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["slept", "forked", "timed out"]);
    });
}

#[test]
fn the_finalizers_of_awaited_effects_end_before_the_blocks_locals_drop() {
    on_every_host(|| async {
        let log = Log::default();
        let (outer, inner) = (log.on_drop("outer local"), log.on_drop("inner local"));
        let wait = log.note("waiting").zip(Effect::<()>::never()).ensuring(log.note_later("first"));
        let block = Effect::new(async move {
            let _local = inner;
            wait.await
        });
        let block = block.ensuring(log.note_later("second"));
        let fiber = fork(async move {
            let _local = outer;
            block.await
        });
        log.wait_for("waiting").await;
        assert!(fiber.interrupt().await.is_err());
        assert_eq!(log.take(), ["waiting", "first", "inner local", "second", "outer local"]);
    });
}

#[test]
fn a_step_that_interrupts_its_own_fiber_runs_each_finalizer_once_in_order() {
    let log = Log::default();
    let effect = interrupt_self()
        .zip(log.note("skipped"))
        .ensuring(interrupt_self().zip(log.note_later("inner")).map(drop))
        .ensuring(log.note_later("outer"));
    assert!(run(effect).unwrap_err().is_interrupted_only());
    assert_eq!(log.take(), ["inner", "outer"]);
}

#[test]
fn an_interrupt_during_a_long_synchronous_step_releases_once_after_the_step() {
    watchdog(|| {
        let (runtime, log) = (workers(2), Log::default());
        let (entered, is_inside) = std::sync::mpsc::channel();
        let (release, released) = std::sync::mpsc::channel();
        let step = log.clone();
        let body = Effect::<()>::sync(move || {
            entered.send(()).unwrap();
            released.recv().unwrap_or(());
            step.push("step");
        });
        let fiber = runtime.spawn(body.zip(log.note("skipped")).ensuring(log.note("release")));
        is_inside.recv().unwrap();
        fiber.handle().interrupt();
        release.send(()).unwrap();
        assert!(futures::executor::block_on(fiber).is_err());
        assert_eq!(log.take(), ["step", "release"]);
    });
}

#[test]
fn every_interrupter_waits_for_finalizers_and_children() {
    on_virtual_time(|| async {
        let log = Log::default();
        let child = Effect::<()>::never().ensuring(log.note("child").delay(SECOND));
        let parent = child.fork().zip(Effect::<()>::never());
        let parent = fork(parent.ensuring(log.note("parent").delay(SECOND)));
        sleep(SECOND).await;
        let (handle, seen) = (parent.handle(), log.clone());
        let second = fork(Effect::<_>::from_future(async move {
            handle.interrupt();
            handle.ended().await;
            seen.has("child")
        }));
        assert!(parent.interrupt().await.is_err());
        assert_eq!(second.await, Ok(true));
        assert_eq!(log.take(), ["parent", "child"]);
    });
}

#[test]
fn restore_brings_back_the_state_from_before_its_own_mask() {
    let probe = || interrupt_self().zip(Effect::sync(|| ()));
    let restored = || Effect::uninterruptible_mask(move |restore| restore.apply(probe()));
    assert!(run(restored()).is_err());
    assert!(run(restored().uninterruptible()).is_ok());
    let outer_restore =
        Effect::uninterruptible_mask(move |outer| outer.apply(probe()).uninterruptible());
    assert!(run(outer_restore).is_err());
    let masked_again = Effect::uninterruptible_mask(move |restore| {
        restore.apply(Effect::unit()).zip(probe()).map(drop)
    });
    assert!(run(masked_again).is_ok());
}

#[test]
fn an_interruption_says_who_asked_and_where() {
    on_every_host(|| async {
        let line = line!() + 1;
        let cause = fork(Effect::<()>::never()).interrupt().await.unwrap_err();
        let why = cause.interruption().unwrap();
        assert_eq!(why.by(), FiberHandle::current().map(|fiber| fiber.id()));
        assert_eq!((why.location().file(), why.location().line()), (file!(), line));
    });
}
