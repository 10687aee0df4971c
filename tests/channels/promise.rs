//! Promises.

use std::cell::Cell;
use std::sync::Barrier;
use std::thread;

use fibrant::Either;
use fibrant::select::{Source, select};
use fibrant::sync::{Latch, Promise};
use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect};

use crate::support::polling::{park, ready, waiters};
use crate::support::watchdog;

#[test]
fn the_first_completion_reaches_every_waiter_and_later_ones_are_handed_back() {
    let promise = Promise::<Cell<u8>, &str>::new();
    let (plain, selected) = (park(promise.wait()), park(select(promise.wait())));
    park(promise.wait()).cancel();
    assert!(!promise.is_done() && promise.try_get().is_none());
    assert_eq!(promise.fail("no"), Ok(()));
    assert_eq!((promise.succeed(1.into()), promise.fail("late")), (Err(1.into()), Err("late")));
    for exit in [plain.finish(), selected.finish(), ready(promise.wait())] {
        assert_eq!(exit.unwrap_err().failure(), Some(&"no"));
    }
    assert_eq!(waiters(&promise), 0);
}

#[test]
fn of_racing_threads_exactly_one_completes_it() {
    watchdog(|| {
        for _ in 0..200 {
            let (promise, start) = (&Promise::<u8>::new(), &Barrier::new(2));
            thread::scope(|scope| {
                let racers = [0, 1].map(|n| {
                    scope.spawn(move || {
                        start.wait();
                        promise.succeed(n).is_ok()
                    })
                });
                let winner = promise.wait_blocking().unwrap();
                assert_eq!(racers.map(|racer| racer.join().unwrap()), [winner == 0, winner == 1]);
            });
        }
    });
}

#[test]
fn its_effect_ends_with_the_whole_cause() {
    let promise = Promise::<()>::new();
    let waiting: Effect<()> = promise.wait_effect();
    promise.complete_exit(Err(Cause::die("broken"))).unwrap();
    assert!(promise.complete(Ok(())).is_err());
    let cause = TestRuntime::new(0).block_on(waiting).unwrap_err();
    assert_eq!(cause.defect().unwrap().message(), "broken");
}

#[test]
fn a_filter_that_rejects_the_exit_lets_another_branch_win() {
    let (promise, latch) = (Promise::<u8, &str>::new(), Latch::new(1));
    let mut waiting = park(select((promise.wait().filter_source(Result::is_ok), latch.wait())));
    promise.fail("no").unwrap();
    assert!(waiting.poll().is_pending());
    latch.count_down();
    assert!(matches!(waiting.finish(), Either::Right(())));
}

#[test]
fn racing_a_pending_promise_a_million_times_piles_up_no_listeners() {
    let promise = Promise::<()>::new();
    let mut polls = 0;
    for _ in 0..1_000_000 {
        let mut wait = promise.wait();
        let listening = futures::future::poll_immediate(&mut wait);
        polls += usize::from(ready(listening).is_none());
    }
    assert_eq!((polls, waiters(&promise)), (1_000_000, 0));
}
