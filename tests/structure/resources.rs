//! `acquire_release`, leases, and bounds on cleanup.

use std::cell::Cell;

use fibrant::sync::Latch;
use fibrant::{Effect, Outcome, fork, now, sleep, wait_for_cleanup};

use crate::parts::*;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time};

/// Neither `Clone` nor `Sync`.
struct Transaction(Cell<u32>);

#[test]
fn release_gets_the_resource_itself_and_can_commit_or_roll_back() {
    async fn begin() -> Result<Transaction, Error> {
        Ok(Transaction(Cell::new(0)))
    }
    on_every_host(|| async {
        for (result, expected) in [(Ok(()), "commit 7"), (Err("conflict"), "roll back 7")] {
            let log = Log::default();
            let ledger = log.clone();
            let work = Effect::acquire_release(
                begin(),
                move |mut transaction| async move {
                    *transaction.0.get_mut() = 7;
                    result
                },
                |Transaction(rows), outcome| async move {
                    let verb = if outcome == Outcome::Succeeded { "commit" } else { "roll back" };
                    ledger.push(format!("{verb} {}", rows.get()));
                    Ok(())
                },
            );
            assert_eq!(work.await, result);
            assert_eq!(log.take(), [expected]);
        }
    });
}

#[test]
fn a_failed_acquire_runs_neither_body_nor_release() {
    on_every_host(|| async {
        let log = Log::default();
        let body = log.note("body").widen();
        let work = Effect::acquire_release(Effect::fail("busy"), |_| body, release(&log));
        assert_eq!(work.await, Err("busy"));
        assert!(log.take().is_empty());
    });
}

#[test]
fn a_panic_in_building_the_body_still_releases() {
    on_every_host(|| async {
        let log = Log::default();
        let body = |_lease| -> Work { panic!("no body") };
        let work = Effect::acquire_release(Effect::succeed("file"), body, release(&log));
        assert_eq!(defect(work.sandbox().await), "no body");
        assert_eq!(log.take(), ["file Failed"]);
    });
}

#[test]
fn a_failing_release_turns_a_success_into_a_failure() {
    on_every_host(|| async {
        let work = Work::acquire_release(
            Effect::unit(),
            |_| Effect::unit(),
            |(), _| Effect::fail("flush"),
        );
        assert_eq!(work.await, Err("flush"));
    });
}

#[test]
fn an_acquire_runs_to_its_end_when_interrupted_and_is_released() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let (inner, opened) = (log.clone(), gate.wait());
        let acquire = async move {
            inner.push("acquiring");
            opened.await;
            Ok("file")
        };
        let fiber = fork(Work::<()>::acquire_release(acquire, |_| Effect::never(), release(&log)));
        log.wait_for("acquiring").await;
        fiber.handle().interrupt();
        gate.count_down();
        assert!(is_interrupted(&fiber.await));
        assert_eq!(log.take(), ["acquiring", "file Interrupted"]);
    });
}

#[test]
fn an_acquire_that_succeeded_is_released_with_the_right_outcome_wherever_it_is_interrupted() {
    fn acquire(log: &Log) -> Work<&'static str> {
        let acquired = log.note_later("acquired").widen();
        acquired.flat_map(|()| pause()).map(|()| "file")
    }
    let styles: [fn(&Log) -> Work; 4] = [
        |log| Effect::acquire_release(acquire(log), |_| pause(), release(log)),
        |log| {
            let body = |lease| async move { pause::<Error>().await.map(|()| drop(lease)) };
            Effect::new(Effect::acquire_release(acquire(log), body, release(log)).into_future())
        },
        |log| {
            let (acquire, release) = (acquire(log), release(log));
            Effect::scoped(|scope| scope.acquire(acquire, release).flat_map(|_| pause()))
        },
        |log| {
            let (acquire, release) = (acquire(log), release(log));
            Effect::scoped(|scope| async move {
                let _lease = scope.acquire(acquire, release).await?;
                pause().await
            })
        },
    ];
    for style in styles {
        at_every_point(style, |exit, events| match exit {
            Ok(()) => events == ["acquired", "file Succeeded"],
            Err(_) => events.is_empty() || events == ["acquired", "file Interrupted"],
        });
    }
}

#[test]
fn a_fiber_that_holds_the_lease_ends_before_the_release() {
    on_every_host(|| async {
        let log = Log::default();
        let (user, running) =
            (endless::<()>(&log, "user"), upon(&log, "user runs", Effect::unit()));
        let body = |lease| user.map(move |()| drop(lease)).fork().flat_map(|_| running);
        Effect::acquire_release(Effect::succeed("file"), body, release(&log)).await.unwrap();
        assert_eq!(log.take(), ["user runs", "user ended", "file Succeeded"]);
    });
}

#[test]
fn a_lease_that_outlives_its_scope_is_released_when_it_is_dropped() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let escapes = [
            Effect::acquire_release(Effect::succeed("file"), Effect::succeed, release(&log)),
            Effect::scoped(move |scope| open(&scope, &inner, "file")),
        ];
        for escape in escapes {
            let lease = escape.await.unwrap();
            assert_eq!((*lease, log.take().len()), ("file", 0));
            std::thread::spawn(|| drop(lease)).join().unwrap();
            wait_for_cleanup().await;
            assert_eq!(log.take(), ["file Succeeded"]);
        }
    });
}

#[test]
fn the_failure_of_a_late_release_is_reported() {
    let escape =
        Work::acquire_release(Effect::unit(), Effect::succeed, |(), _| Effect::fail("late"));
    let (exit, reports) = with_reports(escape.map(drop));
    assert_eq!(exit, Ok(()));
    assert!(matches!(&reports[..], [report] if report.contains("late")), "{reports:?}");
}

#[test]
fn a_finalizer_that_overruns_its_limit_is_interrupted_and_that_is_a_defect() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        assert_eq!(after(0, 1).ensuring_within(2 * SECOND, nap(1)).await, Ok(1));
        let stuck = Effect::never().on_interrupt(log.note("gave up"));
        let work = Work::<()>::never().ensuring_within(2 * SECOND, stuck).timeout(SECOND);
        assert_eq!(defect(work.sandbox().await), "a finalizer took longer than 2s");
        assert_eq!((start.elapsed(), log.take()), (4 * SECOND, vec!["gave up".to_owned()]));
    });
}

#[test]
fn disconnect_waits_for_cleanup_no_longer_than_its_grace_and_lets_it_finish() {
    on_virtual_time(|| async {
        for (grace, waited) in [(0, 1), (3, 4), (60, 11)] {
            let (log, start) = (Log::default(), now());
            let slow = Work::<()>::never().ensuring(log.note("clean").delay(10 * SECOND));
            assert_eq!(slow.disconnect_after(grace * SECOND).timeout(SECOND).await, Ok(None));
            assert_eq!((start.elapsed(), log.has("clean")), (waited * SECOND, grace == 60));
            sleep(HOUR).await;
            assert!(log.has("clean"));
        }
    });
}

#[test]
fn an_undisturbed_disconnect_ends_as_its_effect_does() {
    on_every_host(|| async {
        assert_eq!(pause::<Error>().map(|()| 1).disconnect().await, Ok(1));
        assert_eq!(errors(Work::<()>::fail("error").disconnect().sandbox().await), ["error"]);
    });
}

#[test]
fn a_disconnected_cleanup_fails_its_caller_within_the_grace_and_is_reported_after_it() {
    let broken = || Work::<()>::never().ensuring(Effect::die("broken").delay(5 * SECOND));
    let (exit, reports) = with_reports(broken().disconnect_after(HOUR).timeout(SECOND));
    assert_eq!((defect(exit).as_str(), reports.len()), ("broken", 0));
    let (exit, reports) = with_reports(broken().disconnect().timeout(SECOND));
    assert_eq!((exit, reports.len()), (Ok(None), 1));
}

#[test]
fn a_disconnected_effect_is_stopped_wherever_its_caller_is_interrupted() {
    at_every_point(
        |log| {
            let work = log.note_later("ran").widen().ensuring(log.note_later("ended"));
            work.disconnect().flat_map(|()| pause())
        },
        |_, events| events.last().is_none_or(|last| last == "ended"),
    );
}
