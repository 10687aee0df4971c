//! Intervals.

use std::time::Duration;

use fibrant::select::select;
use fibrant::{Either, MissedTickBehavior, interval, interval_at, now, sleep};
use futures::{FutureExt, StreamExt};

use crate::support::polling::{assert_panics, park};
use crate::support::{HOUR, MILLI, SECOND, on_every_host, on_virtual_time};

#[test]
fn ticks_are_a_period_apart_and_never_early() {
    on_every_host(|| async {
        let mut ticks = interval(MILLI);
        let first = ticks.tick().await;
        for n in 1..4 {
            assert_eq!(ticks.next().await, Some(first + n * MILLI));
            assert!(first.elapsed() >= n * MILLI);
        }
    });
}

#[test]
fn the_first_tick_is_at_once_or_at_the_start_that_was_given() {
    assert!(interval(HOUR).tick().now_or_never().is_some());
    on_virtual_time(|| async {
        let start = now() + HOUR;
        let mut ticks = interval_at(start, SECOND);
        assert_eq!((ticks.tick().await, now(), ticks.period()), (start, start, SECOND));
        assert_eq!(ticks.tick().await, start + SECOND);
    });
}

#[test]
fn missed_ticks_burst_delay_or_are_skipped() {
    on_virtual_time(|| async {
        for (behavior, expected) in [
            (MissedTickBehavior::Burst, [35, 35, 35, 40]),
            (MissedTickBehavior::Delay, [35, 45, 55, 65]),
            (MissedTickBehavior::Skip, [35, 40, 50, 60]),
        ] {
            let mut ticks = interval(10 * SECOND);
            ticks.set_missed_tick_behavior(behavior);
            let start = ticks.tick().await;
            sleep(35 * SECOND).await;
            let seconds = ticks.map(|_| start.elapsed().as_secs()).take(4);
            assert_eq!(seconds.collect::<Vec<_>>().await, expected, "{behavior:?}");
        }
    });
}

#[test]
fn each_reset_moves_the_next_tick_and_those_after_it() {
    on_virtual_time(|| async {
        let mut ticks = interval(10 * SECOND);
        let start = ticks.tick().await;
        sleep(3 * SECOND).await;
        ticks.reset();
        assert_eq!(ticks.tick().await - start, 13 * SECOND);
        ticks.reset_immediately();
        assert_eq!(ticks.tick().await - start, 13 * SECOND);
        ticks.reset_after(SECOND);
        assert_eq!(ticks.tick().await - start, 14 * SECOND);
        assert_eq!(ticks.tick().await - start, 24 * SECOND);
    });
}

#[test]
fn a_lost_select_or_a_dropped_wait_takes_no_tick() {
    on_virtual_time(|| async {
        let mut ticks = interval(10 * SECOND);
        let start = select(&mut ticks).await;
        park(ticks.tick()).cancel();
        assert_eq!(select((ticks.tick(), sleep(SECOND))).await, Either::Right(()));
        let tie = select((sleep(9 * SECOND), &mut ticks)).biased().await;
        assert_eq!(tie, Either::Left(()));
        assert_eq!(select(ticks.tick()).await, start + 10 * SECOND);
    });
}

#[test]
fn a_period_of_zero_is_refused_by_name_and_an_endless_one_ticks_once() {
    assert_panics("`period`", || interval(Duration::ZERO));
    assert_panics("`period`", || interval_at(now(), Duration::ZERO));
    let mut once = interval(Duration::MAX);
    assert_eq!([(); 2].map(|()| once.tick().now_or_never().is_some()), [true, false]);
}
