//! `Effect::blocking`, its pool, and `AbortSignal`.

use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use fibrant::sync::{Latch, Promise};
use fibrant::{AbortSignal, Effect, Runtime, fork};

use crate::parts::*;
use crate::support::polling::{park, poll_with, waker_calling};
use crate::support::{HOUR, Log, MILLI, on_every_host, on_virtual_time, watchdog, workers};

/// A closure that publishes its signal, and waits for it to fire.
fn abortable(log: &Log, signals: &Promise<AbortSignal>) -> Work {
    let (log, signals) = (log.clone(), signals.clone());
    Effect::blocking(move |signal| {
        signals.succeed(signal.clone()).unwrap();
        assert!(signal.wait_timeout(HOUR));
        log.push("returned");
        Err("aborted")
    })
}

#[test]
fn a_closure_gives_its_value_its_error_or_its_panic() {
    on_every_host(|| async {
        assert_eq!(Work::blocking(|signal| Ok(signal.is_aborted())).await, Ok(false));
        assert_eq!(Work::<()>::blocking(|_| Err("error")).await, Err("error"));
        assert_eq!(defect(Work::<()>::blocking(|_| panic!("defect")).sandbox().await), "defect");
    });
}

#[test]
fn interruption_fires_the_signal_and_waits_for_the_closure_before_finalizers_run() {
    on_every_host(|| async {
        for in_block in [false, true] {
            let (log, signals) = (Log::default(), Promise::new());
            let work = abortable(&log, &signals);
            let work = if in_block { Effect::new(work.into_future()) } else { work };
            let fiber = fork(work.ensuring(log.note("finalizer")));
            let signal = signals.wait().await.unwrap();
            let watcher = fork(Effect::<()>::from_future(signal.clone().into_future()));
            assert!(!signal.is_aborted());
            assert_eq!(fiber.interrupt().await.unwrap_err().failure(), Some(&"aborted"));
            assert_eq!(log.take(), ["returned", "finalizer"]);
            assert_eq!(watcher.await, Ok(()));
        }
    });
}

#[test]
fn work_started_by_a_finalizer_gets_a_fresh_signal() {
    on_every_host(|| async {
        let log = Log::default();
        let (inner, started) = (log.clone(), log.clone());
        let work = Work::<()>::async_abortable(move |_, signal| {
            started.push("runs");
            signal.on_abort(move || started.push("fired"));
        });
        let fiber = fork(work.ensuring(Effect::blocking(move |fresh| {
            inner.push(format!("aborted: {}", fresh.is_aborted()));
            Ok(())
        })));
        log.wait_for("runs").await;
        assert!(is_interrupted(&fiber.interrupt().await));
        assert_eq!(log.take(), ["runs", "fired", "aborted: false"]);
    });
}

#[test]
fn every_listener_is_called_though_one_panics_and_a_late_one_at_once() {
    on_every_host(|| async {
        let (log, signals) = (Log::default(), Promise::new());
        let fiber = fork(abortable(&Log::default(), &signals));
        let signal = signals.wait().await.unwrap();
        let (early, late) = (log.clone(), log.clone());
        signal.on_abort(|| panic!("listener"));
        signal.on_abort(move || early.push("early"));
        assert_eq!(defect(fiber.interrupt().await), "listener");
        signal.on_abort(move || late.push("late"));
        assert_eq!(log.take(), ["early", "late"]);
    });
}

#[test]
fn a_short_job_under_a_long_timeout_succeeds_on_virtual_time() {
    on_virtual_time(|| async {
        let job = Work::blocking(|signal| Ok(signal.wait_timeout(MILLI)));
        assert_eq!(job.timeout(HOUR).await, Ok(Some(false)));
    });
}

#[test]
fn blocked_closures_do_not_hold_up_the_workers() {
    let gate = Latch::new(1);
    let (opener, log) = (gate.count_down_effect(), Log::default());
    let opener = upon(&log, "blocked", opener);
    let blocked = Effect::blocking(move |_| {
        log.push("blocked");
        gate.wait_blocking();
        Ok(1)
    });
    assert_eq!(watchdog(|| workers(1).block_on(blocked.zip_par(opener))), Ok((1, ())));
}

#[test]
fn a_closure_that_is_interrupted_while_queued_is_dropped_uncalled() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(1).blocking_threads(1).build().unwrap();
        let (log, signals) = (Log::default(), Promise::new());
        let occupant = runtime.spawn(abortable(&log, &signals));
        signals.wait_blocking().unwrap();
        let guard = log.on_drop("dropped");
        let queued = Work::blocking(|_| Ok(guard)).map(drop);
        assert_eq!(runtime.block_on(queued.timeout(MILLI)), Ok(None));
        assert_eq!(log.take(), ["dropped"]);
        futures::executor::block_on(occupant.interrupt()).unwrap_err();
    });
}

#[test]
fn the_pool_grows_to_its_limit_shrinks_when_idle_and_grows_again() {
    watchdog(|| {
        let builder = Runtime::builder().workers(1).blocking_threads(3).blocking_keep_alive(MILLI);
        let runtime = builder.build().unwrap();
        for _ in 0..2 {
            let (together, running) = (Arc::new(Barrier::new(3)), Count::default());
            let jobs = Effect::for_each_par(0..12, move |_| {
                let (together, running) = (Arc::clone(&together), running.clone());
                Work::blocking(move |_| {
                    let count = running.up();
                    together.wait();
                    running.down();
                    Ok(count)
                })
            });
            assert_eq!(runtime.block_on(jobs).unwrap().into_iter().max(), Some(3));
            while runtime.metrics().blocking_threads > 0 {
                thread::yield_now();
            }
        }
    });
}

#[test]
fn a_pool_of_no_threads_is_refused_by_name() {
    let error = Runtime::builder().blocking_threads(0).build().unwrap_err();
    assert!(error.to_string().contains("blocking_threads"), "{error}");
}

#[test]
fn a_signals_waker_may_panic_or_drop_its_wait_and_the_others_still_wake() {
    watchdog(|| {
        let (runtime, signals) = (workers(1), Promise::new());
        let fiber = runtime.spawn(abortable(&Log::default(), &signals));
        let signal = signals.wait_blocking().unwrap();

        let mut panicking = Box::pin(signal.aborted());
        assert!(poll_with(&mut panicking, &waker_calling(|| panic!("a bad waker"))).is_pending());

        let dropped = Arc::new(Mutex::new(Some(Box::pin(signal.aborted()))));
        let slot = Arc::clone(&dropped);
        let dropping = waker_calling(move || *slot.lock().unwrap() = None);
        assert!(poll_with(dropped.lock().unwrap().as_mut().unwrap(), &dropping).is_pending());

        let last = park(Box::pin(signal.aborted()));
        assert!(futures::executor::block_on(fiber.interrupt()).is_err());
        assert!(dropped.lock().unwrap().is_none());
        last.finish();
    });
}
