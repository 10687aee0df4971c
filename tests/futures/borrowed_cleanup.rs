//! When cleanup that borrows runs, and what is reported when it cannot.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use fibrant::testing::{Checker, TestRuntime};
use fibrant::{
    Effect, Exit, FiberHandle, Outcome, Reason, Task, fork, future, sleep, wait_for_cleanup,
};
use futures::executor::block_on;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};

use crate::parts::*;
use crate::support::polling::{assert_panics, poll_with, waker_calling};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, watchdog, yield_times};

type Attempt<T = ()> = Result<T, &'static str>;

/// Runs `body` with a cleanup that records the outcome, waits, and ends with `cleaned`.
async fn transaction(log: &Log, body: impl Future<Output = Attempt>, cleaned: Attempt) -> Attempt {
    let cleanup = |outcome: Outcome| async move {
        note_later(log, &format!("{outcome:?}")).await;
        cleaned
    };
    future::settle(body).await.finally(cleanup).await
}

async fn broken() -> Attempt {
    yield_times(1).await;
    panic!("broken")
}

fn owned<F: Future<Output = Attempt> + Send + 'static>(
    log: &Log,
    body: impl FnOnce(Log) -> F,
    cleaned: Attempt,
) -> Effect<(), &'static str> {
    let (log, body) = (log.clone(), body(log.clone()));
    Effect::new(async move { transaction(&log, body, cleaned).await })
}

fn hanging(log: &Log, cleaned: Attempt) -> Effect<(), &'static str> {
    owned(log, |log| async move { hang_plainly(&log).await }, cleaned)
}

#[test]
fn it_runs_after_a_value_and_an_error() {
    anywhere(|| async {
        let log = Log::default();
        assert_eq!(transaction(&log, async { Ok(()) }, Ok(())).await, Ok(()));
        assert_eq!(transaction(&log, async { Err("no") }, Ok(())).await, Err("no"));
        assert_eq!(transaction(&log, async { Ok(()) }, Err("commit")).await, Err("commit"));
        assert_eq!(log.take(), ["Succeeded", "Failed", "Succeeded"]);
    });
}

#[test]
fn a_panic_or_an_interruption_goes_on_after_it_with_its_failure_added() {
    on_every_host(|| async {
        let log = Log::default();
        let cause = fork(owned(&log, |_| broken(), Err("rollback"))).await.unwrap_err();
        assert!(matches!(cause.reasons(), [Reason::Die(_), Reason::Fail("rollback")]), "{cause}");
        let fiber = fork(hanging(&log, Err("rollback")));
        log.wait_for("waiting").await;
        let cause = fiber.interrupt().await.unwrap_err();
        assert!(
            matches!(cause.reasons(), [Reason::Interrupt(_), Reason::Fail("rollback")]),
            "{cause}"
        );
        assert_eq!(log.take(), ["Failed", "waiting", "Interrupted"]);
    });
}

#[test]
fn outside_a_fiber_a_panic_resumes_after_it() {
    let log = Log::default();
    assert_panics("broken", || block_on(transaction(&log, broken(), Ok(()))));
    assert_panics("broken", || block_on(future::ensuring(broken(), note_later(&log, "cleaned"))));
    assert_eq!(log.take(), ["Failed", "cleaned"]);
}

#[test]
fn it_runs_when_any_combinator_of_this_crate_stops_it() {
    anywhere(|| async {
        for stopper in 0..7 {
            let log = Log::default();
            let (borrowed, inner) = (transaction(&log, hang_plainly(&log), Ok(())), log.clone());
            let stop = async move {
                inner.wait_for("waiting").await;
                Attempt::<()>::Err("stop")
            };
            match stopper {
                0 => _ = future::until(stop, borrowed).await,
                1 => _ = future::race_first(borrowed, stop).await,
                2 => _ = future::zip(borrowed, stop).await,
                3 => _ = future::until(stop, future::for_each_n([borrowed], 1, |one| one)).await,
                4 => _ = hanging(&log, Ok(())).until(stop).await,
                5 => _ = hanging(&log, Ok(())).zip_par(stop).await,
                _ => _ = future::until(stop, FuturesUnordered::from_iter([borrowed]).next()).await,
            }
            assert_eq!(log.take(), ["waiting", "Interrupted"], "{stopper}");
        }
    });
}

#[test]
fn it_runs_when_an_effect_around_it_is_dropped() {
    anywhere(|| async {
        let log = Log::default();
        lose(hanging(&log, Ok(())).ignore(), || log.has("waiting")).await;
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["waiting", "Interrupted"]);
    });
}

#[test]
fn it_ends_before_the_locals_of_its_block_and_after_the_cleanup_inside_it() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        interrupt_waiting(&log, async move {
            let (log, _local) = (&inner, inner.on_drop("local"));
            let body = async {
                drop(fork(Effect::<()>::never().ensuring(log.note_later("child"))));
                future::ensuring(
                    hang(log).ensuring(log.note_later("effect")),
                    note_later(log, "inner"),
                )
                .await
                .map_err(|_| "")
            };
            _ = transaction(log, body, Ok(())).await;
        })
        .await;
        assert_eq!(log.take(), ["waiting", "effect", "inner", "child", "Interrupted", "local"]);
    });
}

#[test]
fn a_settled_body_masks_its_block_until_the_cleanup() {
    on_virtual_time(|| async {
        let log = Log::default();
        let work = async {
            let settled = future::settle(pending::<Attempt>()).await;
            sleep(SECOND).await;
            let Ok(()) = log.note("between").delay(SECOND).await;
            settled
                .finally(|_| async {
                    note_later(&log, "cleaned").await;
                    Ok(())
                })
                .await
        };
        assert_eq!(future::timeout(SECOND, work).await, None);
        assert_eq!(log.take(), ["between", "cleaned"]);
    });
}

#[test]
fn it_runs_once_wherever_its_fiber_is_interrupted() {
    let log = Log::default();
    let shared = log.clone();
    let task = Task::new(move || {
        let log = shared.clone();
        async move {
            future::uninterruptible(note_later(&log, "began")).await;
            let jobs = future::for_each_n(0..3, 2, |_| async {
                yield_times(2).await;
                Ok(())
            });
            let body = future::zip(
                jobs,
                future::race(pending(), async {
                    yield_times(1).await;
                    Ok(())
                }),
            );
            transaction(&log, async { body.await.map(drop) }, Ok(())).await
        }
    });
    let is_balanced = |exit: &Exit<(), &str>| match &log.take()[..] {
        [] => exit.is_err(),
        [_, outcome] => exit.is_ok() == (outcome == "Succeeded"),
        _ => false,
    };
    assert!(Checker::new().interruptions(&task, is_balanced).unwrap() > 8);
}

/// The messages that `body` sends to the hook for unobserved failures.
fn reports<F: Future<Output = ()> + Send + 'static>(
    body: impl FnOnce(Log) -> F,
) -> (Vec<String>, Vec<String>) {
    let (log, runtime) = (Log::default(), TestRuntime::new(0));
    let body = plain(body(log.clone())).timeout(100 * SECOND);
    let reports = watchdog(move || {
        runtime.block_on(body).unwrap();
        runtime.take_unobserved().iter().map(ToString::to_string).collect()
    });
    (reports, log.take())
}

#[test]
fn each_foreign_drop_is_reported_once_with_its_line_and_the_remedy() {
    let line = line!() + 2;
    let (found, events) = reports(|log| async move {
        let work = future::ensuring(
            hang(&log).ensuring(log.note_later("owned")),
            note_later(&log, "borrowed"),
        );
        lose(future::timeout(SECOND, work), || log.has("waiting")).await;
    });
    assert_eq!(events, ["waiting", "owned"]);
    let [report] = &found[..] else { panic!("{found:?}") };
    assert!(
        report.contains(&format!("{}:{line}", file!())) && report.contains("`Effect::new`"),
        "{report}"
    );

    let (found, _) = reports(|log| async move {
        lose(transaction(&log, hang_plainly(&log), Ok(())), || log.has("waiting")).await;
        drop(future::settle(async { Attempt::Ok(()) }).await);
        drop(future::settle(async { Attempt::Ok(()) }).await.finally(|_| pending()));
        let mut cleaning =
            pin!(future::settle(async { Attempt::Ok(()) }).await.finally(|_| pending()));
        assert!(poll!(&mut cleaning).is_pending());
    });
    assert_eq!(found.len(), 4, "{found:?}");
}

#[test]
fn a_dropped_timeout_still_ends_the_fibers_in_its_scope() {
    anywhere(|| async {
        let log = Log::default();
        let body = async { fork(hang(&log).ensuring(log.note_later("child"))).await };
        lose(future::until(pending::<()>(), body), || log.has("waiting")).await;
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["waiting", "child"]);
    });
}

#[test]
fn one_that_is_forgotten_or_no_longer_polled_does_not_hang_its_fiber() {
    let (found, _) = reports(|_| async {
        let mut forgotten = Box::pin(future::uninterruptible(pending::<()>()));
        let mut left = pin!(future::ensuring(pending::<()>(), async {}));
        assert!(poll!(&mut forgotten).is_pending() && poll!(&mut left).is_pending());
        std::mem::forget(forgotten);
        pending().await
    });
    assert_eq!(found.len(), 1);

    // This one is still polled when the interruption comes, and is left afterwards.
    let (found, _) = reports(|_| async {
        let mut left = pin!(future::uninterruptible(pending::<()>()));
        tokio::select! { biased; () = &mut left => {}, () = sleep(200 * SECOND) => {} }
        pending().await
    });
    assert_eq!(found.len(), 1);
}

#[test]
fn a_stop_reaches_a_plain_item_whose_lock_the_cleanup_of_another_needs() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        interrupt_waiting(&log, async move {
            let (lock, log) = (&tokio::sync::Mutex::new(()), &inner);
            let item = |index| async move {
                if index == 0 {
                    let _held = lock.lock().await;
                    pending::<()>().await;
                }
                let cleanup = async { _ = (lock.lock().await, log.push("cleaned")) };
                future::ensuring(hang_plainly::<Attempt>(log), cleanup).await
            };
            _ = future::for_each_n([0, 1], 2, item).await;
        })
        .await;
        assert_eq!(log.take(), ["waiting", "cleaned"]);
    });
}

#[test]
fn a_settled_body_that_foreign_code_drops_leaves_the_masks_as_they_were() {
    watchdog(|| {
        let (runtime, log) = (TestRuntime::new(0), Log::default());
        let inner = log.clone();
        let body = async move {
            let mut dropped = Box::pin(future::timeout(SECOND, async {
                let _settled = future::settle(async { Attempt::Ok(()) }).await;
                pending::<Attempt>().await
            }));
            assert!(poll!(&mut dropped).is_pending());
            drop(dropped);
            let settled = future::settle(async { Attempt::Ok(()) }).await;
            inner.push("waiting");
            sleep(SECOND).await;
            _ = settled
                .finally(|_| async {
                    inner.push("cleaned");
                    Ok(())
                })
                .await;
            pending().await
        };
        let waited = log.clone();
        runtime.block_on(plain(async move { interrupt_waiting(&waited, body).await })).unwrap();
        assert_eq!(log.take(), ["waiting", "cleaned"]);
        assert_eq!(runtime.take_unobserved().len(), 1);
    });
}

#[test]
fn a_waker_that_panics_under_a_mask_leaves_no_mask_on_its_thread() {
    fn interrupt_self() {
        FiberHandle::current().unwrap().interrupt();
    }

    watchdog(|| {
        let mut masked = Box::pin(future::uninterruptible(async {
            interrupt_self();
            Effect::<()>::never().await
        }));
        let was_woken = AtomicBool::new(false);
        let waker = waker_calling(move || {
            assert!(was_woken.swap(true, Ordering::Relaxed), "a broken waker")
        });
        assert_panics("a broken waker", || poll_with(&mut masked, &waker));

        let next = Effect::<()>::sync(interrupt_self).zip(Effect::sync(|| ()));
        assert_panics("was interrupted", || block_on(next.into_future()));
    });
}
