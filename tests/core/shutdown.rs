//! Ending a runtime.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Fiber, FiberStatus, Runtime, channel, wait_for_cleanup};
use futures::executor::block_on;

use crate::support::polling::CallOnDrop;
use crate::support::{HOUR, Log, MILLI, watchdog, workers};

fn until_all_wait(runtime: &Runtime, count: usize) {
    let is_settled = |dump: fibrant::Dump| {
        dump.len() == count && dump.fibers().iter().all(|f| f.status == FiberStatus::Waiting)
    };
    while !is_settled(runtime.dump()) {
        thread::yield_now();
    }
}

#[test]
fn shutdown_and_drop_run_the_finalizers_of_roots_children_and_daemons() {
    watchdog(|| {
        for is_dropped in [false, true] {
            let runtime = Runtime::builder().workers(2).shutdown_grace(HOUR).build().unwrap();
            let log = Log::default();
            let endless = |name| Effect::<()>::never().ensuring(log.note(name).delay(MILLI));
            let family = endless("child").fork().zip(endless("daemon").fork_daemon());
            let root = runtime.spawn(family.zip(endless("root")));
            until_all_wait(&runtime, 3);
            if is_dropped {
                drop(runtime)
            } else {
                runtime.shutdown(HOUR).unwrap()
            }
            let mut events = log.take();
            events.sort();
            assert_eq!(events, ["child", "daemon", "root"]);
            assert!(block_on(root).unwrap_err().is_interrupted_only());
        }
    });
}

#[test]
fn shutdown_joins_the_threads() {
    thread_local! {
        static HELD: std::cell::OnceCell<Arc<()>> = const { std::cell::OnceCell::new() };
    }
    watchdog(|| {
        let (runtime, token) = (workers(2), Arc::new(()));
        let [worker, blocking] = [(), ()].map(|()| Arc::clone(&token));
        let hold = |token| HELD.with(|held| held.set(token).unwrap());
        let both = Effect::<_>::sync(move || hold(worker))
            .zip(Effect::blocking(move |_| Ok(hold(blocking))));
        runtime.block_on(both).unwrap();
        assert_eq!(Arc::strong_count(&token), 3);
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(Arc::strong_count(&token), 1);
    });
}

#[test]
fn shutdown_names_what_did_not_end_and_frees_it() {
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        let held = log.on_drop("freed");
        let stubborn = Effect::<()>::never().map(|()| drop(held)).uninterruptible();
        let fiber = runtime.spawn(stubborn.named("stubborn"));
        until_all_wait(&runtime, 1);
        let dump = runtime.shutdown(MILLI).unwrap_err();
        assert_eq!(dump.fibers()[0].name, Some("stubborn"));
        assert!(block_on(fiber).unwrap_err().is_interrupted());
        assert_eq!(log.take(), ["freed"]);
    });
}

#[test]
fn shutdown_does_not_wait_for_a_worker_that_is_stuck() {
    watchdog(|| {
        let runtime = workers(1);
        let ((entered, is_inside), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let stuck = runtime.spawn(Effect::<_>::sync(move || {
            entered.send(()).unwrap();
            released.recv().is_err()
        }));
        is_inside.recv().unwrap();
        let behind = runtime.spawn(Effect::<()>::never());
        assert_eq!(runtime.shutdown(Duration::ZERO).unwrap_err().len(), 2);
        assert!(block_on(behind).unwrap_err().is_interrupted());
        drop(release);
        assert_eq!(block_on(stuck), Ok(true));
    });
}

#[test]
fn a_spawn_after_shutdown_runs_nothing_and_exits_as_interrupted() {
    watchdog(|| {
        let (handle, log) = (workers(1).handle(), Log::default());
        let late = handle.spawn(log.note("body").ensuring(log.note("finalizer")));
        assert!(block_on(late).unwrap_err().is_interrupted_only());
        assert!(handle.block_on(log.note("body")).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), [""; 0]);
    });
}

#[test]
fn every_spawn_that_races_a_shutdown_gets_an_exit() {
    watchdog(|| {
        for _ in 0..50 {
            let runtime = workers(2);
            let (handle, (started, has_started)) = (runtime.handle(), mpsc::channel());
            let spawner = thread::spawn(move || {
                started.send(()).unwrap();
                (0..200).map(|_| handle.spawn(Effect::<()>::never())).collect::<Vec<_>>()
            });
            has_started.recv().unwrap();
            runtime.shutdown(HOUR).unwrap();
            for fiber in spawner.join().unwrap() {
                assert!(block_on(fiber).unwrap_err().is_interrupted_only());
            }
        }
    });
}

#[test]
fn block_on_from_a_worker_is_a_defect_that_says_why() {
    watchdog(|| {
        let runtime = workers(1);
        let handle = runtime.handle();
        let nested = Effect::<_>::sync(move || handle.block_on(Effect::<()>::unit()));
        assert!(
            runtime.block_on(nested).unwrap_err().to_string().contains("`block_on` would block")
        );
    });
}

#[test]
fn a_runtime_that_is_dropped_by_its_own_fiber_still_cleans_up() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(1).shutdown_grace(HOUR).build().unwrap();
        let (handle, log) = (runtime.handle(), Log::default());
        // The finalizer must not wait for the shutdown, which waits for it.
        let wait = Effect::suspend(|| Effect::from_future(wait_for_cleanup()));
        let dropper = Effect::<_>::sync(|| drop(runtime));
        let fiber = handle.spawn(dropper.ensuring(wait).ensuring(log.note_later("cleaned")));
        assert_eq!(block_on(fiber), Ok(()));
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn wakes_from_destructors_and_from_other_threads_during_and_after_shutdown_are_harmless() {
    watchdog(|| {
        let runtime = workers(2);
        let (give, wakers) = mpsc::channel();
        let stubborn = |give: mpsc::Sender<_>, held: Option<CallOnDrop>| {
            let mut give = Some(give);
            let pending = std::future::poll_fn(move |cx| {
                let _held = &held;
                give.take().into_iter().for_each(|give| give.send(cx.waker().clone()).unwrap());
                std::task::Poll::<()>::Pending
            });
            runtime.spawn(Effect::<_>::from_future(pending).uninterruptible())
        };
        let first = stubborn(give.clone(), None);
        let waker: std::task::Waker = wakers.recv().unwrap();
        let woken_on_drop = waker.clone();
        let second =
            stubborn(give, Some(CallOnDrop(Box::new(move || woken_on_drop.wake_by_ref()))));
        wakers.recv().unwrap();
        thread::scope(|threads| {
            threads.spawn(|| {
                while !(first.is_done() && second.is_done()) {
                    waker.wake_by_ref();
                }
            });
            assert_eq!(runtime.shutdown(MILLI).unwrap_err().len(), 2);
        });
        waker.wake();
    });
}

#[test]
fn two_fibers_that_join_each_other_are_both_freed() {
    watchdog(|| {
        for is_masked in [false, true] {
            let (runtime, log) = (workers(2), Log::default());
            let [(to_first, first), (to_second, second)] = [(), ()].map(|()| {
                let ((give, given), held) =
                    (channel::bounded::<Fiber<()>>(1), log.on_drop("freed"));
                let joiner = Effect::new(async move {
                    let _held = held;
                    given.recv().await.unwrap().join().await
                });
                (give, runtime.spawn(if is_masked { joiner.uninterruptible() } else { joiner }))
            });
            to_first.try_send(second).unwrap();
            to_second.try_send(first).unwrap();
            until_all_wait(&runtime, 2);
            assert_eq!(runtime.shutdown(if is_masked { MILLI } else { HOUR }).is_err(), is_masked);
            assert_eq!(log.take(), ["freed", "freed"]);
        }
    });
}

/// Two fibers that never end. Dropping the second wakes the first, under a lock that dropping the
/// first would take.
fn stuck_on_a_foreign_channel() -> [Effect<()>; 2] {
    let (sender, receiver) = async_channel::bounded::<()>(1);
    [
        Effect::from_future(async move { _ = receiver.recv().await }),
        Effect::never().map(|()| drop(sender)),
    ]
    .map(Effect::uninterruptible)
}

#[test]
fn a_wake_during_a_shutdown_drops_no_fiber_under_the_wakers_lock() {
    watchdog(|| {
        let runtime = workers(1);
        let fibers = stuck_on_a_foreign_channel().map(|effect| runtime.spawn(effect));
        until_all_wait(&runtime, 2);
        assert_eq!(runtime.shutdown(MILLI).unwrap_err().len(), 2);
        assert!(fibers.iter().all(Fiber::is_done));

        let runtime = TestRuntime::new(0);
        let fibers = stuck_on_a_foreign_channel().map(|effect| runtime.spawn(effect));
        runtime.run_until_idle();
        assert_eq!(runtime.check_for_leaks().unwrap_err().len(), 2);
        assert!(fibers.iter().all(Fiber::is_done));
    });
}

#[test]
fn a_thread_that_wakes_under_a_lock_all_through_a_shutdown_is_never_stuck() {
    watchdog(|| {
        for _ in 0..100 {
            let (runtime, (sender, receiver)) = (workers(1), async_channel::bounded(1));
            let reader = async move { while receiver.recv().await.is_ok() {} };
            let fiber = runtime.spawn(Effect::<_>::from_future(reader).uninterruptible());
            until_all_wait(&runtime, 1);
            let writer = thread::spawn(move || while sender.send_blocking(()).is_ok() {});
            assert!(runtime.shutdown(Duration::ZERO).is_err());
            writer.join().unwrap();
            assert!(block_on(fiber).unwrap_err().is_interrupted());
        }
    });
}
