//! Timeouts and delays.

use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, channel, fork, now, sleep};

use crate::parts::*;
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time};
use crate::support::{watchdog, workers, yield_times};

#[test]
fn a_timeout_gives_the_value_in_time_and_otherwise_none_after_the_cleanup() {
    on_virtual_time(|| async {
        assert_eq!(after(1, 1).timeout(2 * SECOND).await, Ok(Some(1)));
        assert_eq!(after(1, 1).timeout(Duration::MAX).await, Ok(Some(1)));
        assert_eq!(after(3, 1).timeout_fail(SECOND, || "late").await, Err("late"));
        let start = now();
        let block = Work::new(async { after(60, 1).ensuring(nap(2)).await });
        assert_eq!((block.timeout(SECOND).await, start.elapsed()), (Ok(None), 3 * SECOND));
    });
}

#[test]
fn a_timeout_expires_on_every_host() {
    on_every_host(|| async {
        let log = Log::default();
        let work = Work::<()>::never().ensuring(log.note_later("ended"));
        assert_eq!(work.timeout(MILLI).await, Ok(None));
        assert_eq!(log.take(), ["ended"]);
    });
}

#[test]
fn a_timeout_stops_a_loop_that_never_waits() {
    fn spin() -> Work {
        Effect::sync(|| ()).flat_map(|()| spin())
    }
    assert_eq!(watchdog(|| workers(1).block_on(spin().timeout(MILLI))), Ok(None));
}

#[test]
fn a_body_that_fails_at_once_under_a_long_limit_fails_at_once() {
    on_virtual_time(|| async {
        let start = now();
        assert_eq!(Work::<()>::new(async { Err("error") }).timeout(HOUR).await, Err("error"));
        assert_eq!(start.elapsed(), Duration::ZERO);
    });
}

#[test]
fn a_timeout_forks_nothing() {
    let runtime = TestRuntime::new(0);
    assert_eq!(runtime.block_on(after(2, 1).timeout(SECOND).timeout(HOUR)), Ok(Some(None)));
    assert_eq!(runtime.metrics().forked, 1);
}

#[test]
fn a_value_or_an_error_that_comes_while_the_body_is_being_stopped_is_the_result() {
    on_virtual_time(|| async {
        assert_eq!(after(2, 1).uninterruptible().timeout(SECOND).await, Ok(Some(1)));
        assert_eq!(after(0, 1).ensuring(nap(2)).timeout(SECOND).await, Ok(Some(1)));
        let in_block = Work::new(async { Ok(after(2, 1).uninterruptible().await? + 1) });
        assert_eq!(in_block.timeout(SECOND).await, Ok(Some(2)));
        for body in [fail_after::<()>(2, "late").uninterruptible(), failing_to_stop("late")] {
            assert_eq!(errors(body.timeout(SECOND).sandbox().await), ["late"]);
        }
    });
}

#[test]
fn a_masked_acquire_that_ends_just_after_the_deadline_reaches_the_caller() {
    on_virtual_time(|| async {
        let log = Log::default();
        let release = release(&log);
        let work = Effect::scoped(|scope| {
            let acquire = scope.acquire(Effect::succeed("file").delay(SECOND + MILLI), release);
            acquire.timeout(SECOND).map(|lease| lease.map(|lease| *lease))
        });
        assert_eq!(work.await, Ok(Some("file")));
        assert_eq!(log.take(), ["file Succeeded"]);
    });
}

#[test]
fn each_of_nested_timeouts_answers_for_its_own_deadline() {
    on_virtual_time(|| async {
        let stuck = || Work::<()>::never().ensuring(nap(5));
        assert_eq!(stuck().timeout(SECOND).timeout(HOUR).await, Ok(Some(None)));
        assert_eq!(stuck().timeout(HOUR).timeout(SECOND).await, Ok(None));
        assert_eq!(stuck().timeout(2 * SECOND).timeout(SECOND).await, Ok(None));
        let late = after(5, 1).uninterruptible();
        assert_eq!(late.timeout(2 * SECOND).timeout(SECOND).await, Ok(Some(Some(1))));
    });
}

#[test]
fn a_timeout_does_not_take_another_fibers_interruption_for_its_own() {
    on_every_host(|| async {
        let other = fork(Work::<()>::never());
        other.handle().interrupt();
        assert!(is_interrupted(&other.join().timeout(HOUR).sandbox().await));
    });
}

/// Receives under two timeouts, in both styles, from a sender that is due as they expire.
async fn receive_under_timeouts(tick: Duration) {
    let (tx, rx) = channel::rendezvous();
    fork(Work::from_future(async move {
        for item in 0..24 {
            sleep(tick * (item % 3)).await;
            tx.send(item).await.unwrap();
        }
    }));
    let mut items = Vec::new();
    for round in 0.. {
        let (rx, limit) = (rx.clone(), tick * (1 + round % 2));
        let receive = match round % 3 {
            0 => rx.recv_effect::<Error>().timeout(limit),
            1 => rx.recv_effect().race(Effect::never()).timeout(limit),
            _ => Effect::new(async move { rx.recv_effect().timeout(limit).await }),
        };
        match receive.timeout(tick).await.unwrap().flatten() {
            Some(Some(item)) => items.push(item),
            Some(None) => break,
            None => {}
        }
    }
    assert_eq!(items, Vec::from_iter(0..24));
}

#[test]
fn a_receive_under_nested_timeouts_never_loses_an_item() {
    on_every_host(|| receive_under_timeouts(MILLI / 5));
}

#[test]
fn a_timed_sleep_that_is_interrupted_as_soon_as_it_is_forked_always_returns() {
    on_every_host(|| async {
        for round in 0..200 {
            let fiber = fork(after(3600, ()).timeout(2 * HOUR));
            yield_times(round % 3).await;
            assert!(is_interrupted(&fiber.interrupt().await));
        }
    });
}

#[test]
fn an_outside_interrupt_never_makes_a_timeout_expire_early() {
    at_every_point(
        |log| after(1, 1).ensuring(log.note_later("ended")).timeout(HOUR),
        |exit, events| (*exit == Ok(Some(1)) || is_interrupted(exit)) && events == ["ended"],
    );
}

#[test]
fn a_million_effects_that_finish_under_one_hour_limits_leave_no_timer() {
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        let mut fiber = runtime.spawn(Work::<()>::new(async {
            for round in 0..1_000_000 {
                // Only one that waits sets a timer.
                let work = if round % 20 == 0 { pause() } else { Work::unit() };
                work.timeout(HOUR).await?.unwrap();
            }
            Effect::never().await
        }));
        runtime.run_until_idle();
        assert!(futures::FutureExt::now_or_never(&mut fiber).is_none());
        assert_eq!(runtime.metrics().timers, 0);
    });
}
