//! An effect and all its fibers inside one future.

use std::thread;

use fibrant::host::single_future;
use fibrant::sync::Latch;
use fibrant::{Effect, fork, fork_daemon, wait_for_cleanup, yield_now};
use futures::executor::block_on;

use crate::fixtures::{CLEANED_IN_ORDER, family, hang_after, on_both_tokios};
use crate::support::polling::{park, ready};
use crate::support::{Log, MILLI, watchdog, workers};

#[test]
fn fibers_take_turns_in_the_order_they_become_runnable() {
    let log = Log::default();
    let note = log.clone();
    let turns = Effect::for_each_par(["a", "b", "c"], move |name| {
        let log = note.clone();
        Effect::<()>::from_future(async move {
            for round in 0..50 {
                log.push(format!("{name}{round}"));
                yield_now().await;
            }
        })
    });
    watchdog(|| block_on(single_future(turns))).unwrap();
    let in_order = (0..50).flat_map(|round| ["a", "b", "c"].map(|name| format!("{name}{round}")));
    assert_eq!(log.take(), in_order.collect::<Vec<_>>());
}

#[test]
fn nothing_runs_between_polls() {
    let (log, gate) = (Log::default(), Latch::new(1));
    let child = Effect::from_future(gate.wait()).zip(log.note("child"));
    let parked = park(single_future(async { fork(child).join().await }));
    assert!(!parked.is_woken());
    gate.count_down();
    assert!(!log.has("child"));
    assert_eq!(parked.finish(), Ok(((), ())));
}

#[test]
fn unpolled_it_runs_nothing() {
    let log = Log::default();
    drop(single_future(log.note("ran").ensuring(log.note("cleaned"))));
    watchdog(|| block_on(wait_for_cleanup()));
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn forks_stay_in_it_inside_tokio_and_inside_a_fiber() {
    fn stays_put() -> Effect<bool> {
        Effect::new(async {
            let here = thread::current().id();
            let daemon = fork_daemon(Effect::<_>::sync(|| thread::current().id()));
            Ok(daemon.join().await? == here)
        })
    }
    on_both_tokios(|tokio| assert_eq!(tokio.block_on(single_future(stays_put())), Ok(true)));
    assert_eq!(watchdog(|| workers(2).block_on(single_future(stays_put()))), Ok(true));
}

#[test]
fn its_daemons_end_before_it_does() {
    let log = Log::default();
    let daemon = Effect::<()>::never().ensuring(log.note_later("daemon"));
    assert_eq!(ready_soon(single_future(daemon.fork_daemon().map(drop))), Ok(()));
    assert_eq!(log.take(), ["daemon"]);
}

fn ready_soon<F: Future<Output: Send> + Send + 'static>(future: F) -> F::Output {
    watchdog(|| block_on(future))
}

#[test]
fn dropping_it_runs_async_finalizers() {
    let log = Log::default();
    let (family, started) = family(&log);
    drop(park(single_future(family)));
    assert!(started.is_open());
    ready_soon(wait_for_cleanup());
    assert_eq!(log.take(), CLEANED_IN_ORDER);
}

#[test]
fn a_daemon_of_a_dropped_one_does_not_wait_for_its_own_cleanup() {
    let log = Log::default();
    let note = log.note("daemon");
    let daemon = hang_after(&Latch::new(1)).ensuring(async {
        wait_for_cleanup().await;
        note.await
    });
    drop(park(single_future(daemon.fork_daemon().zip(Effect::<()>::never()))));
    ready_soon(wait_for_cleanup());
    assert_eq!(log.take(), ["daemon"]);
}

#[test]
fn a_defect_is_its_exit() {
    let cause = ready(single_future(Effect::<()>::die("boom"))).unwrap_err();
    assert_eq!(cause.defect().unwrap().message(), "boom");
}

#[cfg(target_os = "linux")]
#[test]
fn it_starts_no_thread_but_for_timers_and_blocking_work() {
    use crate::fixtures::thread_count;

    crate::child::alone(|| {
        let before = thread_count();
        let counts = Effect::for_each_par(0..100, |_| Effect::<_>::sync(thread_count));
        assert_eq!(block_on(single_future(counts)), Ok(vec![before; 100]));

        for _ in 0..3 {
            block_on(single_future(Effect::<()>::unit().delay(MILLI))).unwrap();
        }
        assert_eq!(thread_count(), before + 1, "all share one timer thread");

        // Left to themselves, idle blocking threads would pile up for seconds.
        for _ in 0..200 {
            block_on(single_future(Effect::<()>::blocking(|_| Ok(())))).unwrap();
        }
        assert!(thread_count() < before + 100);
    });
}
