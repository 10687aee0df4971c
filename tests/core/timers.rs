//! Sleeping, on real and virtual clocks.

use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, fork, now, sleep, sleep_until};
use futures::executor::block_on;

use crate::support::polling::park;
use crate::support::{HOUR, MILLI, SECOND, on_every_host, watchdog, workers, yield_times};

#[test]
fn a_sleep_never_ends_early() {
    on_every_host(|| async {
        let naps = Effect::<_>::for_each_par(0..50, |n| async move {
            let (start, nap) = (now(), Duration::from_micros(n * 61));
            if n % 2 == 0 {
                sleep(nap).await
            } else {
                sleep_until(start + nap).await
            }
            Ok(start.elapsed() >= nap)
        });
        assert_eq!(naps.await, Ok(vec![true; 50]));
    });
}

#[test]
fn a_sleep_of_zero_yields_once() {
    park(sleep(Duration::ZERO)).finish();
}

#[test]
fn the_longest_sleep_never_ends_and_can_be_interrupted() {
    let runtime = TestRuntime::new(0);
    let fiber = runtime.spawn(Effect::<_>::from_future(sleep(Duration::MAX)));
    runtime.advance(Duration::MAX);
    assert!(!fiber.is_done());
    fiber.handle().interrupt();
    assert!(runtime.finish(fiber).unwrap().is_err());
}

#[test]
fn a_cancelled_timer_is_freed_at_once() {
    watchdog(|| {
        let runtime = workers(2);
        let handle = runtime.handle();
        let counts = runtime.block_on(Effect::<_>::from_future(async move {
            let sleeps: Vec<_> = (0..100).map(|n| park(sleep(HOUR + n * SECOND))).collect();
            let set = handle.metrics().timers;
            sleeps.into_iter().for_each(|sleep| sleep.cancel());
            (set, handle.metrics().timers)
        }));
        assert_eq!(counts, Ok((100, 0)));
    });
}

#[test]
fn a_short_timer_fires_although_a_longer_one_was_set_first() {
    on_every_host(|| async {
        let long = fork(Effect::<_>::from_future(sleep(HOUR)));
        yield_times(3).await;
        for _ in 0..3 {
            sleep(MILLI).await;
        }
        assert!(long.interrupt().await.is_err());
    });
}

#[test]
fn a_sleep_wakes_its_latest_waker_and_outlives_the_runtime_that_first_polled_it() {
    watchdog(|| {
        let (runtime, start) = (workers(1), now());
        let started = runtime.block_on(Effect::<_>::sync(|| [park(sleep(20 * MILLI)).future]));
        drop(runtime);
        let [sleep] = started.unwrap();
        block_on(sleep);
        assert!(start.elapsed() >= 20 * MILLI);
    });
}
