use std::sync::mpsc;
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, fork, now, sleep};

use crate::inspect::block;
use crate::support::{HOUR, Log, MILLI, SECOND, on_virtual_time, watchdog, yield_times};

#[test]
fn virtual_time_is_exact() {
    on_virtual_time(|| async {
        for duration in [Duration::from_nanos(1), MILLI, 1000 * HOUR + Duration::from_nanos(7)] {
            let start = now();
            sleep(duration).await;
            assert_eq!(start.elapsed(), duration);
        }
    });
}

#[test]
fn time_jumps_only_when_all_fibers_wait() {
    on_virtual_time(|| async {
        let start = now();
        let sleeper = fork(block(sleep(Duration::from_nanos(1))));
        yield_times(100).await;
        assert_eq!((start.elapsed(), sleeper.is_done()), (Duration::ZERO, false));
        sleeper.await.unwrap();
        assert_eq!(start.elapsed(), Duration::from_nanos(1));
    });
}

#[test]
fn time_can_be_stepped_by_hand() {
    watchdog(|| {
        let (runtime, log) = (TestRuntime::new(0), Log::default());
        let (start, ticks) = (runtime.now(), log.clone());
        let _ticker = runtime.spawn(block(async move {
            for _ in 0..3 {
                sleep(SECOND).await;
                ticks.push(format!("{:?}", start.elapsed()));
            }
        }));
        runtime.run_until_idle();
        assert_eq!(runtime.now(), start);
        runtime.advance(SECOND - Duration::from_nanos(1));
        assert_eq!(log.take(), [""; 0]);
        runtime.advance(Duration::from_nanos(1));
        assert_eq!(log.take(), ["1s"]);
        runtime.advance(HOUR);
        assert_eq!(log.take(), ["2s", "3s"]);
        assert_eq!(runtime.now(), start + HOUR + SECOND);
    });
}

#[test]
fn a_short_blocking_job_succeeds_under_a_long_timeout() {
    on_virtual_time(|| async {
        let start = now();
        assert_eq!(Effect::<_>::blocking(|_| Ok(7)).timeout(HOUR).await, Ok(Some(7)));
        assert_eq!(start.elapsed(), Duration::ZERO);
    });
}

#[test]
fn time_does_not_jump_over_a_job_that_outlasts_every_runnable_fiber() {
    watchdog(|| {
        let runtime = TestRuntime::new(0).job_patience(Duration::ZERO);
        let (release, released) = mpsc::channel();
        let job = Effect::<_>::blocking(move |signal| {
            released.recv().unwrap();
            // A jump to the timeout would fire the signal.
            Ok(signal.wait_timeout(20 * MILLI))
        });
        let (start, fiber) = (runtime.now(), runtime.spawn(job.timeout(HOUR)));
        while runtime.step() {}
        release.send(()).unwrap();
        assert_eq!(runtime.finish(fiber).unwrap(), Ok(Some(false)));
        assert_eq!(runtime.now(), start);
    });
}

#[test]
fn a_blocking_job_can_wait_for_a_fiber() {
    on_virtual_time(|| async {
        let (sender, receiver) = fibrant::channel::rendezvous();
        let job = fork(Effect::<_>::blocking(move |_| Ok(receiver.recv_blocking())));
        sender.send(7).await.unwrap();
        assert_eq!(job.await, Ok(Some(7)));
    });
}

#[test]
fn short_timers_keep_firing_through_weeks_beside_one_very_long_sleep() {
    on_virtual_time(|| async {
        let century = 100 * 365 * 24 * HOUR;
        let (start, sleeper) = (now(), fork(block(sleep(century))));
        for hours in 1..=6 * 7 * 24 {
            sleep(HOUR - MILLI).await;
            sleep(MILLI).await;
            assert_eq!(start.elapsed(), hours * HOUR);
        }
        assert!(!sleeper.is_done());
        sleeper.await.unwrap();
        assert_eq!(start.elapsed(), century);
    });
}
