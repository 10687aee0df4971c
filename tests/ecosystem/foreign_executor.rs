//! The `Executor` trait, and a foreign `block_on` inside a fiber.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;

use fibrant::host::{Executor, Job};
use fibrant::{Effect, FiberStatus, Runtime, fork};
use futures::executor::block_on;

use crate::support::polling::{assert_panics, park};
use crate::support::{HOUR, Log, MILLI, watchdog, workers};

/// Hands its jobs to the test.
struct ByHand(mpsc::Sender<Job>);

impl Executor for ByHand {
    fn spawn(&self, job: Job) {
        drop(self.0.send(job));
    }
}

fn by_hand() -> (Runtime, mpsc::Receiver<Job>) {
    let (sender, jobs) = mpsc::channel();
    (Runtime::builder().executor(ByHand(sender)).build().unwrap(), jobs)
}

#[test]
fn an_executor_that_panics_at_a_branch_adds_only_that_panic_to_the_cause() {
    /// Takes two jobs. The third is dropped, and so ends on the global runtime.
    struct Exhausted(AtomicUsize, ByHand);

    impl Executor for Exhausted {
        fn spawn(&self, job: Job) {
            assert!(self.0.fetch_add(1, Ordering::Relaxed) < 2, "out of threads");
            self.1.spawn(job);
        }
    }

    watchdog(|| {
        let (sender, jobs) = mpsc::channel();
        let executor = Exhausted(AtomicUsize::new(0), ByHand(sender));
        let runtime = Runtime::builder().executor(executor).build().unwrap();
        let fiber = runtime.spawn(Effect::<()>::never().zip_par(Effect::succeed(())));
        let parent = park(jobs.try_recv().unwrap());
        // The first branch ends only once the lost one has.
        while runtime.metrics().alive > 2 {
            std::thread::yield_now();
        }
        block_on(jobs.try_recv().unwrap());
        block_on(parent.future);
        let cause = block_on(fiber).unwrap_err();
        assert_eq!(cause.reasons().len(), 1, "{cause:?}");
        assert_eq!(cause.defect().unwrap().message(), "out of threads");
    });
}

#[test]
fn each_fiber_is_one_job_that_wakes_its_latest_waker() {
    watchdog(|| {
        let (runtime, jobs) = by_hand();
        let fiber = runtime.spawn(async { fork(Effect::<_>::succeed(7)).join().await });
        let first = park(jobs.try_recv().unwrap());
        let parent = park(first.future);
        block_on(jobs.try_recv().unwrap());
        parent.finish();
        assert_eq!(block_on(fiber), Ok(7));
        assert!(jobs.try_recv().is_err());
    });
}

#[test]
fn a_dropped_root_job_is_interrupted() {
    watchdog(|| {
        let ((runtime, jobs), log) = (by_hand(), Log::default());
        let fiber = runtime.spawn(Effect::<()>::never().ensuring(log.note("cleaned").delay(MILLI)));
        drop(park(jobs.try_recv().unwrap()));
        assert!(block_on(fiber).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn a_dropped_child_job_runs_on_for_its_parent() {
    watchdog(|| {
        let (runtime, jobs) = by_hand();
        let fiber = runtime.spawn(async { fork(Effect::<_>::sync(|| 7)).join().await });
        let parent = park(jobs.try_recv().unwrap());
        drop(jobs);
        block_on(parent.future);
        assert_eq!(block_on(fiber), Ok(7));
    });
}

#[test]
fn fork_outside_a_fiber_points_to_spawn() {
    assert_panics("Runtime::spawn", || fork(Effect::<()>::unit()));
}

#[test]
fn a_foreign_block_on_can_wait_for_a_fiber_only_if_another_worker_is_free() {
    let blocked = || Effect::<_>::from_future(async { block_on(fork(Effect::<_>::succeed(7))) });
    watchdog(move || {
        assert_eq!(workers(2).block_on(blocked()), Ok(Ok(7)));
        let cause = workers(1).block_on(blocked()).unwrap_err();
        assert!(cause.defect().unwrap().message().contains("foreign `block_on`"), "{cause}");
    });
}

#[test]
fn a_runtime_that_is_dropped_with_its_own_fibers_exit_does_not_wait_for_that_fiber() {
    watchdog(|| {
        let (sender, jobs) = mpsc::channel();
        let builder = Runtime::builder().executor(ByHand(sender)).shutdown_grace(HOUR);
        let runtime = builder.build().unwrap();
        let fiber = runtime.handle().spawn(Effect::<_>::succeed(runtime)).handle();
        block_on(jobs.try_recv().unwrap());
        assert!(fiber.is_done());
    });
}

#[test]
fn a_fiber_is_runnable_from_a_wake_until_its_job_is_polled() {
    watchdog(|| {
        let ((runtime, jobs), (send, receive)) = (by_hand(), futures::channel::oneshot::channel());
        let fiber = runtime.spawn(receive);
        assert_eq!(fiber.status(), FiberStatus::Runnable);
        let job = park(jobs.try_recv().unwrap());
        assert_eq!(fiber.status(), FiberStatus::Waiting);
        send.send(7).unwrap();
        assert_eq!(fiber.status(), FiberStatus::Runnable);
        job.finish();
        assert_eq!(block_on(fiber), Ok(7));
    });
}

#[test]
fn a_job_gives_its_fiber_a_turn_only_after_a_wake() {
    watchdog(|| {
        let ((runtime, jobs), polls) = (by_hand(), Arc::<AtomicUsize>::default());
        let count = Arc::clone(&polls);
        let fiber = runtime.spawn(std::future::poll_fn(move |_| {
            count.fetch_add(1, Ordering::Relaxed);
            Poll::<Result<(), ()>>::Pending
        }));
        let job = park(park(park(jobs.try_recv().unwrap()).future).future);
        assert_eq!(polls.load(Ordering::Relaxed), 1);
        fiber.handle().interrupt();
        job.finish();
        assert!(block_on(fiber).unwrap_err().is_interrupted_only());
    });
}
