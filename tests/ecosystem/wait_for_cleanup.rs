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
