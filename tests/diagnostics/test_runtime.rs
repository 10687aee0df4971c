//! The test runtime's thread, its deadlock reports and its end.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fibrant::diagnostics::WaitKind;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, channel, fork, fork_daemon, sleep, yield_now};

use crate::inspect::{assert_points_at, block, named, wait_of};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, watchdog, yield_until};

#[test]
fn every_fiber_runs_on_the_calling_thread() {
    watchdog(|| {
        let ids = Effect::for_each_par(0..4, |_| Effect::<_>::sync(|| thread::current().id()));
        assert_eq!(TestRuntime::new(0).block_on(ids), Ok(vec![thread::current().id(); 4]));
    });
}

#[test]
fn turns_can_be_taken_one_at_a_time() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let _fiber = runtime.spawn(log.note("first").zip(log.note_later("second")));
    assert!(runtime.step());
    assert_eq!(log.take(), ["first"]);
    assert!(runtime.step());
    assert_eq!(log.take(), ["second"]);
    assert!(!runtime.step());
}

#[test]
fn a_deadlock_is_reported_with_the_dump_once_no_timer_is_left() {
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        let start = runtime.now();
        let stuck = Effect::<()>::never().delay(HOUR).named("stuck");
        let dump = runtime.try_block_on(stuck).unwrap_err();
        assert_eq!(wait_of(named(&dump, "stuck")).kind, WaitKind::Never);
        assert_eq!(runtime.now(), start + HOUR);
        assert!(runtime.try_block_on(block(sleep(Duration::MAX))).is_err());
    });
}

#[test]
fn block_on_panics_with_the_seed_and_the_dump_on_a_deadlock() {
    assert_panics("deadlock with seed 7: nothing can wake the 1 fiber\n#1 \"stuck\"", || {
        TestRuntime::new(7).block_on(Effect::<()>::never().named("stuck"))
    });
}

#[test]
fn it_does_not_wait_for_outside_threads() {
    watchdog(|| {
        let (runtime, (sender, receiver)) = (TestRuntime::new(0), channel::bounded(1));
        let (go, gone) = std::sync::mpsc::channel();
        let outsider = thread::spawn(move || gone.recv().map(|item: u8| sender.try_send(item)));
        let dump = runtime.try_block_on(block(async move { receiver.recv().await })).unwrap_err();
        assert_eq!(wait_of(&dump.fibers()[0]).kind, WaitKind::Receive);
        go.send(1).unwrap();
        outsider.join().unwrap().unwrap().unwrap();
        runtime.run_until_idle();
        assert!(runtime.dump().is_empty());
    });
}

#[test]
fn daemons_left_alive_are_reported_and_then_cleaned_up() {
    watchdog(|| {
        let (runtime, log) = (TestRuntime::new(0), Log::default());
        let daemon = Effect::<()>::never().ensuring(log.note("cleaned").delay(HOUR)).named("left");
        runtime.block_on(daemon.fork_daemon()).unwrap();
        runtime.run_until_idle();
        assert!(named(&runtime.check_for_leaks().unwrap_err(), "left").is_daemon);
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn failures_that_reach_nobody_can_be_taken() {
    let runtime = TestRuntime::new(0);
    runtime.block_on(block(async { drop(fork(Effect::<(), _>::fail("lost"))) })).unwrap();
    let lost = runtime.take_unobserved();
    assert_eq!(lost.len(), 1);
    assert_eq!(lost[0].cause().failure().unwrap(), "\"lost\"");
}

#[test]
fn dropping_it_interrupts_from_where_it_was_made() {
    let runtime = TestRuntime::new(0);
    let fiber = runtime.spawn(Effect::<()>::never());
    drop(runtime);
    let cause = futures::executor::block_on(fiber).unwrap_err();
    assert_points_at(cause.interruption().unwrap().location(), "TestRuntime::new");
}

#[test]
fn dropping_it_cleans_up_the_endless_child_of_a_masked_fiber() {
    watchdog(|| {
        let (runtime, log) = (TestRuntime::new(0), Log::default());
        let child = block(yield_until(|| false)).ensuring(log.note_later("cleaned"));
        let _root = runtime.spawn(block(async { fork(child).await }).uninterruptible());
        assert!(runtime.step());
        drop(runtime);
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn misuse_is_named() {
    let (one, other) = (Arc::new(TestRuntime::new(0)), TestRuntime::new(0));
    assert_panics("another runtime", || one.finish(other.spawn(Effect::<_>::unit())));
    assert_panics("`steps`", || TestRuntime::with_yield_after(0, 0));
    let inner = Arc::clone(&one);
    let cause = one.block_on(block(async move {
        fork_daemon(block(yield_now())).await.unwrap();
        inner.run_until_idle();
    }));
    assert!(cause.unwrap_err().defect().unwrap().message().contains("one of its own fibers"));
}
