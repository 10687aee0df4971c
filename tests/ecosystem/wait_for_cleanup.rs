//! Waiting for the cleanup of effects that were dropped outside any fiber.

use fibrant::sync::Latch;
use fibrant::{Effect, fork, wait_for_cleanup};
use futures::executor::block_on;

use crate::child::alone;
use crate::fixtures::{CLEANED_IN_ORDER, family, started, thread_name};
use crate::support::polling::{park, poll_with, ready, waker_calling};
use crate::support::{Log, watchdog, workers};

fn drop_with(finalizer: Effect<()>) {
    drop(started(Effect::<()>::never().ensuring(finalizer)));
}

#[test]
fn with_no_runtime_forks_and_cleanup_go_to_the_global_one() {
    watchdog(|| {
        let log = Log::default();
        let (family, has_started) = family(&log);
        let running = started(family);
        has_started.wait_blocking();
        drop(running);
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), CLEANED_IN_ORDER);

        let forked = Effect::new(async { fork(Effect::<_>::sync(thread_name)).join().await });
        assert!(block_on(forked.into_future()).unwrap().starts_with("fibrant-global"));
    });
}

#[test]
fn it_waits_for_earlier_cleanup_and_not_for_later() {
    alone(|| {
        ready(Box::pin(wait_for_cleanup()));
        let earlier = Latch::new(1);
        drop_with(Effect::from_future(earlier.wait()));
        let waiting = park(Box::pin(wait_for_cleanup()));
        drop_with(Effect::never());
        earlier.count_down();
        block_on(waiting.future);
    });
}

#[test]
fn cleanups_that_call_it_wait_neither_for_themselves_nor_in_a_circle() {
    watchdog(|| {
        let (log, both_dropped) = (Log::default(), Latch::new(1));
        for name in ["first", "second"] {
            let (gate, note) = (both_dropped.wait(), log.note(name));
            drop_with(Effect::new(async {
                gate.await;
                fork(async { Effect::<()>::from_future(wait_for_cleanup()).await }).join().await?;
                note.await
            }));
        }
        both_dropped.count_down();
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), ["first", "second"]);
    });
}

#[test]
fn a_fiber_of_any_runtime_can_wait_for_it() {
    watchdog(|| {
        let log = Log::default();
        drop_with(log.note("cleaned").delay(crate::support::MILLI));
        let waiting = Effect::<()>::from_future(async { wait_for_cleanup().await });
        workers(1).block_on(waiting).unwrap();
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn a_waker_that_panics_strands_no_other_caller() {
    alone(|| {
        let gate = Latch::new(1);
        drop_with(gate.wait_effect());
        let mut first = Box::pin(wait_for_cleanup());
        assert!(poll_with(&mut first, &waker_calling(|| panic!("a bad waker"))).is_pending());
        let second = park(Box::pin(wait_for_cleanup()));
        gate.count_down();
        while !second.is_woken() {
            std::thread::yield_now();
        }
        second.finish();
    });
}

#[test]
fn it_waits_for_every_spawned_fiber_that_has_been_interrupted() {
    alone(|| {
        let (runtime, log) = (workers(1), Log::default());
        let worker = |gate: &Latch| Effect::<()>::never().ensuring(gate.wait_effect());
        let starts: [&dyn Fn(Effect<()>) -> fibrant::Fiber<()>; 3] =
            [&|work| fibrant::spawn(work), &|work| runtime.spawn(work), &|work| {
                runtime.block_on(Effect::<_>::sync(|| fibrant::fork_daemon(work))).unwrap()
            }];
        for start in starts {
            let gate = Latch::new(1);
            let fiber = start(worker(&gate).ensuring(log.note_later("flushed")));
            // One that is still at work is not its business.
            ready(Box::pin(wait_for_cleanup()));
            fiber.handle().interrupt();
            let waiting = park(Box::pin(wait_for_cleanup()));
            gate.count_down();
            block_on(waiting.future);
            assert!(fiber.is_done());
            assert_eq!(log.take(), ["flushed"]);
        }
    });
}

#[test]
fn an_interrupted_worker_that_calls_it_does_not_wait_for_itself() {
    watchdog(|| {
        let wait = || Effect::<()>::from_future(async { wait_for_cleanup().await });
        let finalizer = wait().zip(Effect::new(async move { fork(wait()).join().await })).map(drop);
        let worker = fibrant::spawn(Effect::<()>::never().ensuring(finalizer));
        assert!(block_on(worker.interrupt()).unwrap_err().is_interrupted_only());
    });
}

#[test]
fn it_waits_for_a_shutdown_on_another_thread_and_not_for_what_that_gave_up() {
    alone(|| {
        let (runtime, stopping, gate) = (workers(1), Latch::new(1), Latch::new(1));
        let finalizer = stopping.count_down_effect().zip(gate.wait_effect()).map(drop);
        let worker = runtime.spawn(Effect::<()>::never().ensuring(finalizer));
        let shutdown = std::thread::spawn(|| runtime.shutdown(crate::support::HOUR));
        stopping.wait_blocking();
        let waiting = park(Box::pin(wait_for_cleanup()));
        gate.count_down();
        block_on(waiting.future);
        assert!(worker.is_done() && shutdown.join().unwrap().is_ok());

        let runtime = workers(1);
        runtime.spawn(Effect::<()>::never().ensuring(Effect::<()>::never()));
        assert!(runtime.shutdown(crate::support::MILLI).is_err());
        ready(Box::pin(wait_for_cleanup()));
    });
}
