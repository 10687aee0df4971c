//! Closures that are cancelled while they are queued for the blocking pool.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use fibrant::{Effect, Runtime};
use futures::executor::block_on;

use crate::support::{Log, watchdog};

/// A runtime whose only blocking thread is busy until the sender is dropped.
fn occupied() -> (Runtime, mpsc::Sender<()>) {
    let runtime = Runtime::builder().workers(1).blocking_threads(1).build().unwrap();
    let ((entered, is_inside), (release, released)) = (mpsc::channel(), mpsc::channel());
    runtime.spawn(Effect::<_>::blocking(move |_| {
        entered.send(()).unwrap();
        Ok(released.recv())
    }));
    is_inside.recv().unwrap();
    (runtime, release)
}

fn until_jobs(runtime: &Runtime, count: usize) {
    while runtime.metrics().blocking_jobs != count {
        thread::yield_now();
    }
}

#[test]
fn an_interrupted_closure_leaves_the_queue_at_once_and_the_rest_keep_their_order() {
    watchdog(|| {
        let ((runtime, release), log) = (occupied(), Log::default());
        let [first, second, third] = [1, 2, 3].map(|n| {
            let log = log.clone();
            let fiber = runtime.spawn(Effect::<()>::blocking(move |_| {
                log.push(n.to_string());
                Ok(())
            }));
            until_jobs(&runtime, 1 + n);
            fiber
        });
        assert!(block_on(second.interrupt()).unwrap_err().is_interrupted_only());
        assert_eq!(runtime.metrics().blocking_jobs, 3);
        drop(release);
        assert_eq!((block_on(first), block_on(third)), (Ok(()), Ok(())));
        assert_eq!(log.take(), ["1", "3"]);
    });
}

#[test]
fn a_closure_whose_fiber_a_shutdown_drops_never_starts() {
    watchdog(|| {
        let (runtime, release) = occupied();
        let (started, has_started) = mpsc::channel();
        runtime.spawn(Effect::<_>::blocking(move |_| Ok(started.send(()))).uninterruptible());
        until_jobs(&runtime, 2);
        let handle = runtime.handle();
        assert_eq!(runtime.shutdown(Duration::ZERO).unwrap_err().len(), 2);
        while handle.metrics().blocking_jobs > 1 {
            thread::yield_now();
        }
        drop(release);
        assert!(has_started.recv().is_err());
    });
}
