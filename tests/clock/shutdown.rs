//! A shutdown that finds something stuck. Each thing here stays stuck until the shutdown has returned.

use std::sync::{Arc, Mutex, mpsc};
use std::task::{Wake, Waker};

use fibrant::{Effect, Runtime, sleep, wait_for_cleanup};
use futures::executor::block_on;

use crate::support::polling::{CallOnDrop, poll_with};
use crate::support::{HOUR, MILLI, watchdog, workers};

/// The test's side of a closure that blocks until this is dropped.
struct Stuck {
    has_begun: mpsc::Receiver<()>,
    _release: mpsc::Sender<()>,
}

fn stuck() -> (Stuck, impl Fn() + Send + Sync + 'static) {
    let ((begun, has_begun), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    let block = move || {
        _ = begun.send(());
        _ = released.lock().unwrap().recv();
    };
    (Stuck { has_begun, _release: release }, block)
}

/// Sets a timer of `runtime` that calls `f`.
fn timer_calling(
    runtime: &Runtime,
    after: std::time::Duration,
    f: impl Fn() + Send + Sync + 'static,
) -> fibrant::Sleep {
    struct Call<F>(F);
    impl<F: Fn() + Send + Sync + 'static> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            (self.0)();
        }
    }
    let waker = Waker::from(Arc::new(Call(f)));
    let set = Effect::<_>::sync(move || {
        let mut sleep = sleep(after);
        assert!(poll_with(&mut sleep, &waker).is_pending());
        sleep
    });
    runtime.block_on(set).unwrap()
}

#[cfg(feature = "tokio")]
#[test]
fn a_blocking_task_of_its_own_tokio_is_an_error() {
    watchdog(|| {
        let (runtime, (stuck, block)) =
            (Runtime::builder().enable_tokio().build().unwrap(), stuck());
        runtime.block_on(Effect::<_>::sync(|| drop(tokio::task::spawn_blocking(block)))).unwrap();
        stuck.has_begun.recv().unwrap();
        assert!(runtime.shutdown(MILLI).unwrap_err().is_empty());
    });
}

#[test]
fn a_blocking_closure_is_an_error() {
    watchdog(|| {
        let (runtime, (stuck, block)) = (workers(1), stuck());
        runtime.spawn(Effect::<()>::blocking(move |_| {
            block();
            Ok(())
        }));
        stuck.has_begun.recv().unwrap();
        assert_eq!(runtime.shutdown(MILLI).unwrap_err().len(), 1);
    });
}

#[test]
fn a_waker_that_blocks_the_timers_is_an_error() {
    watchdog(|| {
        let (runtime, (stuck, block)) = (workers(1), stuck());
        let _sleep = timer_calling(&runtime, 20 * MILLI, block);
        stuck.has_begun.recv().unwrap();
        assert!(runtime.shutdown(MILLI).is_err());
    });
}

#[test]
fn a_waker_that_blocks_when_the_shutdown_wakes_it_is_an_error() {
    watchdog(|| {
        let (runtime, (_stuck, block)) = (workers(1), stuck());
        let _sleep = timer_calling(&runtime, HOUR, block);
        assert!(runtime.shutdown(MILLI).is_err());
    });
}

#[test]
fn a_monitor_that_blocks_is_an_error() {
    watchdog(|| {
        let (stuck, block) = stuck();
        let runtime =
            Runtime::builder().workers(1).monitor(MILLI, move |_| block()).build().unwrap();
        stuck.has_begun.recv().unwrap();
        assert!(runtime.shutdown(MILLI).is_err());
    });
}

#[test]
fn a_destructor_that_blocks_in_an_abandoned_fiber_does_not_hold_it_up() {
    watchdog(|| {
        let (runtime, (_stuck, block)) = (workers(1), stuck());
        let (held, (started, has_started)) = (CallOnDrop(Box::new(block)), mpsc::channel());
        let stubborn = Effect::<()>::sync(move || started.send(()).unwrap())
            .flat_map(|()| Effect::<()>::never().map(|()| drop(held)));
        runtime.spawn(stubborn.uninterruptible());
        has_started.recv().unwrap();
        assert_eq!(runtime.shutdown(MILLI).unwrap_err().len(), 1);
    });
}

#[test]
fn a_waker_on_the_timer_thread_can_shut_its_own_runtime_down() {
    watchdog(|| {
        let (runtime, (give, given)) = (workers(1), mpsc::channel::<Runtime>());
        let (given, (report, reported)) = (Mutex::new(given), mpsc::channel());
        let _sleep = timer_calling(&runtime, 20 * MILLI, move || {
            let runtime = given.lock().unwrap().recv().unwrap();
            report.send(runtime.shutdown(HOUR).is_ok()).unwrap();
        });
        give.send(runtime).unwrap();
        assert!(reported.recv().unwrap());
        block_on(wait_for_cleanup());
    });
}
