//! `Effect::async_interrupt` and its short forms.

use std::sync::{Arc, Barrier};
use std::thread;

use fibrant::testing::TestRuntime;
use fibrant::{Callback, Effect, Fiber, FiberHandle, Registration, channel, fork};

use crate::support::{Log, on_every_host, run, watchdog, workers};

/// A fiber that waits for the returned callback, and logs if it is cancelled.
fn waiting(runtime: &TestRuntime, log: &Log) -> (Fiber<u8>, Callback<u8>) {
    let (give, given) = channel::unbounded();
    let canceller = log.note_later("cancelled");
    let fiber = runtime.spawn(Effect::async_interrupt(move |callback| {
        give.try_send(callback).unwrap();
        Registration::Left(canceller)
    }));
    runtime.run_until_idle();
    (fiber, given.try_recv().unwrap())
}

#[test]
fn the_first_call_wins_and_later_ones_get_their_argument_back() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (fiber, callback) = waiting(&runtime, &log);
    assert_eq!(callback.clone().succeed(1), Ok(()));
    assert_eq!(callback.succeed(2), Err(2));
    let refused = callback.resume(Effect::succeed(3)).unwrap_err();
    assert_eq!((runtime.finish(fiber).unwrap(), run(refused)), (Ok(1), Ok(3)));
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn a_call_only_wakes_and_a_won_value_survives_a_later_interrupt() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (fiber, callback) = waiting(&runtime, &log);
    callback.succeed(1).unwrap();
    assert!(!fiber.is_done(), "the fiber ran on the caller's stack");
    fiber.handle().interrupt();
    assert_eq!(runtime.finish(fiber).unwrap(), Ok(1));
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn when_interruption_wins_the_canceller_runs_masked_and_the_call_loses() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (fiber, callback) = waiting(&runtime, &log);
    fiber.handle().interrupt();
    assert!(runtime.finish(fiber).unwrap().unwrap_err().is_interrupted_only());
    assert_eq!(callback.succeed(1), Err(1));
    assert_eq!(log.take(), ["cancelled"]);
}

#[test]
fn a_stale_callback_does_not_resume_a_later_wait() {
    on_every_host(|| async {
        let (give, given) = channel::unbounded();
        let wait = move || {
            let give = give.clone();
            Effect::<u8>::async_callback(move |callback| give.try_send(callback).unwrap())
        };
        let both = fork(wait().zip(wait()));
        let first = given.recv().await.unwrap();
        first.succeed(1).unwrap();
        let second = given.recv().await.unwrap();
        assert_eq!(first.succeed(9), Err(9));
        second.succeed(2).unwrap();
        assert_eq!(both.await, Ok((1, 2)));
    });
}

#[test]
fn a_call_during_registration_beats_right_and_skips_the_canceller() {
    let log = Log::default();
    let registrations = [
        Registration::Right(Effect::succeed(2)),
        Registration::Left(log.note("cancelled")),
        Registration::None,
    ];
    for registration in registrations {
        let effect = Effect::<u8>::async_interrupt(|callback| {
            FiberHandle::current().unwrap().interrupt();
            callback.succeed(1).unwrap();
            registration
        });
        assert_eq!(run(effect), Ok(1));
    }
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn right_goes_on_without_the_scheduler_and_settles_the_callback() {
    watchdog(|| {
        let runtime = workers(1);
        let (give, given) = channel::unbounded();
        let waits = Effect::for_each(0..100, move |n| {
            let give = give.clone();
            Effect::<u8>::async_interrupt(move |callback| {
                give.try_send(callback).unwrap();
                Registration::Right(Effect::succeed(n))
            })
        });
        assert_eq!(runtime.block_on(waits), Ok((0..100).collect()));
        assert_eq!(runtime.metrics().workers[0].polls, 1);
        assert_eq!(given.try_recv().unwrap().succeed(7), Err(7));
    });
}

#[test]
fn a_registration_that_calls_back_and_then_panics_resumes_once_and_is_reported() {
    let runtime = TestRuntime::new(0);
    let effect = Effect::<u8>::async_callback(|callback| {
        callback.succeed(1).unwrap();
        panic!("after the call");
    });
    assert_eq!(runtime.block_on(effect), Ok(1));
    let [lost] = &runtime.take_unobserved()[..] else { panic!("not reported once") };
    assert_eq!(lost.cause().defect().unwrap().message(), "after the call");
}

#[test]
fn a_callback_dropped_uncalled_leaves_the_fiber_waiting_and_the_dump_says_so() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (fiber, callback) = waiting(&runtime, &log);
    drop(callback);
    runtime.run_until_idle();
    assert!(runtime.dump().to_string().contains("a callback that was dropped uncalled"));
    assert!(runtime.block_on(Effect::<_>::from_future(fiber.interrupt())).unwrap().is_err());
    assert_eq!(log.take(), ["cancelled"]);
}

#[test]
fn the_mask_is_off_again_after_a_trivial_canceller() {
    on_every_host(|| async {
        let log = Log::default();
        let registered = log.clone();
        let wait = Effect::<()>::async_interrupt(move |_| {
            registered.push("registered");
            Registration::Left(Effect::unit())
        });
        let fiber = fork(wait.catch_cause(|_| Effect::<()>::never()));
        log.wait_for("registered").await;
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted());
    });
}

#[test]
fn the_short_forms_cancel_before_finalizers_run() {
    on_every_host(|| async {
        let log = Log::default();
        let (closure, signal) = (log.clone(), log.clone());
        let forms = [
            Effect::<()>::async_cancel(move |_| {
                closure.push("registered");
                move || closure.push("cancelled")
            }),
            Effect::async_abortable(move |_, abort| {
                signal.push("registered");
                abort.on_abort(move || signal.push("cancelled"));
            }),
        ];
        for form in forms {
            let fiber = fork(form.ensuring(log.note("finalizer")));
            log.wait_for("registered").await;
            assert!(fiber.interrupt().await.is_err());
            assert_eq!(log.take(), ["registered", "cancelled", "finalizer"]);
        }
    });
}

#[test]
fn an_interrupt_that_races_the_registration_cancels_once_or_finds_nothing_registered() {
    on_every_host(|| async {
        for round in 0..200 {
            let log = Log::default();
            let registered = log.clone();
            let fiber = fork(Effect::<()>::async_interrupt(move |_| {
                registered.push("registered");
                Registration::Left(registered.note("cancelled"))
            }));
            crate::support::yield_times(round % 3).await;
            assert!(fiber.interrupt().await.is_err());
            let events = log.take();
            assert!(events.is_empty() || events == ["registered", "cancelled"], "{events:?}");
        }
    });
}

#[test]
fn of_two_threads_and_an_interrupt_exactly_one_wins() {
    watchdog(|| {
        let runtime = workers(2);
        for _ in 0..300 {
            let (log, start) = (Log::default(), Arc::new(Barrier::new(3)));
            let (give, given) = channel::unbounded();
            let canceller = log.note("cancelled");
            let fiber = runtime.spawn(Effect::<u8>::async_interrupt(move |callback| {
                give.try_send(callback).unwrap();
                Registration::Left(canceller)
            }));
            let callback = given.recv_blocking().unwrap();
            let callers = [1, 2].map(|value| {
                let (callback, start) = (callback.clone(), Arc::clone(&start));
                thread::spawn(move || {
                    start.wait();
                    callback.succeed(value).ok().map(|()| value)
                })
            });
            start.wait();
            let exit = futures::executor::block_on(fiber.interrupt());
            let winners: Vec<_> = callers.into_iter().filter_map(|c| c.join().unwrap()).collect();
            assert_eq!(winners, Vec::from_iter(exit.ok()));
            assert_eq!(log.take().len() + winners.len(), 1);
        }
    });
}
