use std::sync::mpsc;
use std::time::Duration;

use fibrant::diagnostics::Metrics;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime, fork, sleep};

use crate::inspect::block;
use crate::support::{HOUR, MILLI, watchdog, workers};

fn wait_until(runtime: &Runtime, holds: impl Fn(&Metrics) -> bool) {
    while !holds(&runtime.metrics()) {
        std::thread::yield_now();
    }
}

#[test]
fn a_snapshot_counts_fibers_by_how_they_ended_and_timers() {
    let runtime = TestRuntime::new(0);
    let _root = runtime.spawn(block(async {
        fork(Effect::<_>::unit()).await.unwrap();
        fork(Effect::<(), _>::fail(0)).await.unwrap_err();
        fork(Effect::<()>::die("planted")).await.unwrap_err();
        fork(block(sleep(HOUR))).interrupt().await.unwrap_err();
        Effect::for_each_par(0..3, |_| block(sleep(HOUR))).await
    }));
    runtime.run_until_idle();
    assert_eq!(
        runtime.metrics().to_string(),
        "alive=4 forked=8 failed=2 interrupted=1 queued=0 timers=3 blocking=0 steals=0 parks=0"
    );
}

#[test]
fn a_snapshot_shows_the_depth_of_each_queue() {
    watchdog(|| {
        let (runtime, (release, released), (enter, entered)) =
            (workers(1), mpsc::channel::<()>(), mpsc::channel());
        runtime.spawn(Effect::<_>::sync(move || {
            (0..5).for_each(|_| drop(fork(Effect::<_>::unit())));
            enter.send(()).map(|()| released.recv())
        }));
        entered.recv().unwrap();
        (0..3).for_each(|_| drop(runtime.spawn(Effect::<_>::unit())));
        let metrics = runtime.metrics();
        assert_eq!(
            (metrics.workers[0].queued, metrics.shared_queue),
            (4, 3),
            "one child is next, and is not counted"
        );
        drop(release);
    });
}

#[test]
fn a_snapshot_counts_steals_parks_and_polls() {
    watchdog(|| {
        let runtime = workers(2);
        wait_until(&runtime, |metrics| metrics.workers.iter().all(|worker| worker.parks > 0));
        // The children can only run if the other worker takes them.
        let hog = Effect::<_>::sync(|| {
            let (done, all_done) = mpsc::channel::<()>();
            for done in vec![done; 10] {
                fork(Effect::<_>::sync(move || drop(done)));
            }
            all_done.recv().unwrap_err()
        });
        runtime.block_on(hog).unwrap();
        wait_until(&runtime, |metrics| {
            metrics.workers.iter().map(|worker| worker.polls).sum::<u64>() >= 11
        });
        assert!(runtime.metrics().workers.iter().any(|worker| worker.steals > 0));
    });
}

#[test]
fn a_snapshot_counts_blocking_jobs() {
    watchdog(|| {
        let runtime = workers(1);
        let job = runtime.spawn(Effect::<_>::blocking(|signal| Ok(signal.wait_timeout(HOUR))));
        wait_until(&runtime, |metrics| (metrics.blocking_jobs, metrics.blocking_threads) == (1, 1));
        job.handle().interrupt();
        wait_until(&runtime, |metrics| (metrics.blocking_jobs, metrics.alive) == (0, 0));
    });
}

#[test]
fn the_monitor_reports_periodically_until_the_runtime_ends() {
    watchdog(|| {
        let (report, reports) = mpsc::channel();
        let builder =
            Runtime::builder().monitor(MILLI, move |metrics| _ = report.send(metrics.alive));
        let runtime = builder.workers(1).build().unwrap();
        assert_eq!(reports.recv(), Ok(0));
        let fiber = runtime.spawn(Effect::<()>::never());
        assert!(reports.iter().any(|alive| alive == 1));
        fiber.handle().interrupt();
        assert!(reports.iter().any(|alive| alive == 0));
        drop(runtime);
        assert!(reports.iter().all(|alive| alive == 0));
    });
}

#[test]
fn the_monitor_goes_on_after_its_callback_panics() {
    watchdog(|| {
        let (report, reports) = mpsc::channel();
        let builder = Runtime::builder().monitor(MILLI, move |_| {
            let _ = report.send(());
            std::panic::resume_unwind(Box::new("planted"));
        });
        let _runtime = builder.workers(1).build().unwrap();
        assert_eq!(reports.iter().take(3).count(), 3);
    });
}

#[test]
fn a_monitor_with_no_interval_is_refused() {
    let error = Runtime::builder().monitor(Duration::ZERO, |_| {}).build().unwrap_err();
    assert!(error.to_string().contains("`interval`"));
}
