//! Each form in `future` means what its owned twin means.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{pending, ready};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use fibrant::diagnostics::WaitKind;
use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, FiberRef, Schedule, channel, fork, future, now, sleep};
use futures::StreamExt;
use futures::executor::block_on;
use futures::stream::FuturesUnordered;

use crate::parts::*;
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time, yield_times};

type Attempt<T = u32> = Result<T, &'static str>;

async fn after<T>(seconds: u32, output: T) -> T {
    sleep(seconds * SECOND).await;
    output
}

/// Never ends, and takes a second to clean up.
async fn endless<T>(log: &Log, name: &str) -> T {
    future::ensuring(pending(), async {
        after(1, ()).await;
        log.push(name)
    })
    .await
}

#[test]
fn a_timeout_follows_the_fibers_clock_and_returns_after_the_cleanup() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        assert_eq!(future::timeout(2 * SECOND, after(1, 7)).await, Some(7));
        assert_eq!(future::timeout(SECOND, endless::<()>(&log, "borrowed")).await, None);
        let owned = Effect::<()>::never().ensuring(log.note("owned").delay(SECOND));
        assert_eq!(future::timeout_at(start + 4 * SECOND, owned).await, None);
        assert_eq!((log.take().join(" "), start.elapsed()), ("borrowed owned".into(), 5 * SECOND));
    });
}

#[test]
fn a_result_that_comes_while_it_is_being_stopped_is_kept_through_nested_timeouts() {
    on_virtual_time(|| async {
        let late = future::until(sleep(SECOND), future::uninterruptible(after(5, 7)));
        assert_eq!(
            future::timeout(SECOND, future::timeout(2 * SECOND, late)).await,
            Some(Some(Some(7)))
        );
    });
}

#[test]
fn a_timeout_works_inside_a_mask_and_inside_cleanup() {
    on_virtual_time(|| async {
        let (start, bounded) = (now(), || future::timeout(5 * SECOND, pending::<()>()));
        assert_eq!(future::timeout(SECOND, future::uninterruptible(bounded())).await, Some(None));
        let cleanup = async { assert_eq!(bounded().await, None) };
        assert_eq!(future::timeout(SECOND, future::ensuring(pending::<()>(), cleanup)).await, None);
        assert_eq!(start.elapsed(), 11 * SECOND);
    });
}

#[test]
fn a_timeout_is_a_scope_for_forks_and_for_writes_to_refs() {
    anywhere(|| async {
        let (log, user) = (Log::default(), FiberRef::new("nobody"));
        let outer = future::uninterruptible(async {
            let body = async {
                user.set("ada");
                drop(fork(hang(&log).ensuring(log.note_later("child"))));
                pending::<()>().await;
            };
            (future::until(log.wait_for("waiting"), body).await, user.get())
        });
        assert_eq!(outer.await, (None, "nobody"));
        assert_eq!(log.take(), ["waiting", "child"]);
    });
}

#[test]
fn a_timeout_stops_a_loop_that_never_waits() {
    anywhere(|| async {
        let (tx, rx) = channel::bounded(1);
        let spin = async { while tx.send(()).await.is_ok() && rx.recv().await.is_some() {} };
        assert_eq!(future::timeout(Duration::ZERO, spin).await, None);
    });
}

#[test]
fn the_cleanup_of_a_signal_runs_when_the_body_wins() {
    on_virtual_time(|| async {
        let log = Log::default();
        assert_eq!(future::until(endless::<()>(&log, "signal"), after(1, 7)).await, Some(7));
        assert_eq!(log.take(), ["signal"]);
    });
}

#[test]
fn a_race_gives_the_first_success_after_its_loser_has_cleaned_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        assert_eq!(future::race(endless(&log, "loser"), after(1, Attempt::Ok(7))).await, Ok(7));
        assert_eq!(
            future::race_first(after(1, Attempt::<u32>::Err("no")), endless(&log, "loser")).await,
            Err("no")
        );
        assert_eq!(log.take(), ["loser", "loser"]);
        assert_eq!(future::race(after(1, Err("a")), after(2, Attempt::Ok(7))).await, Ok(7));
        assert_eq!(
            future::race(after(2, Attempt::<u32>::Err("a")), after(1, Err("b"))).await,
            Err("a")
        );
    });
}

#[test]
fn the_loser_of_a_race_takes_no_item() {
    anywhere(|| async {
        let ((first, left), (second, mut right)) =
            (channel::unbounded(), tokio::sync::mpsc::unbounded_channel());
        let both = future::race(async { left.recv().await.ok_or(()) }, async {
            right.recv().await.ok_or(())
        });
        let send = async { _ = (first.try_send(1), second.send(2)) };
        assert_eq!(futures::join!(both, send).0, Ok(1));
        assert_eq!(right.try_recv(), Ok(2));
    });
}

#[test]
fn the_panic_of_a_loser_is_reported_and_that_of_both_sides_ends_the_block() {
    async fn broken() -> Attempt {
        panic!("broken")
    }
    let runtime = TestRuntime::new(0);
    assert_eq!(runtime.block_on(future::race(broken(), after(1, Ok(7)))), Ok(7));
    assert_eq!(runtime.take_unobserved().len(), 1);
    assert_eq!(runtime.block_on(future::race(broken(), broken())).unwrap_err().reasons().len(), 2);
}

#[test]
fn a_zip_gives_both_values_or_the_first_error_after_the_cleanup() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        assert_eq!(
            future::zip(after(2, Attempt::Ok(1)), after(1, Ok("two"))).await,
            Ok((1, "two"))
        );
        let failed =
            future::zip(endless::<Attempt>(&log, "other"), after(1, Attempt::<u32>::Err("no")));
        assert_eq!((failed.await, log.take().len(), start.elapsed()), (Err("no"), 1, 4 * SECOND));
    });
}

#[test]
fn for_each_n_keeps_the_order_and_the_limit() {
    on_virtual_time(|| async {
        let (delays, start) = ([3, 1, 1, 1, 2, 0], now());
        let values = future::for_each_n(&delays, 2, |delay| after(*delay, Attempt::Ok(*delay)));
        assert_eq!((values.await, start.elapsed()), (Ok(delays.to_vec()), 5 * SECOND));
        assert_eq!(future::for_each_n(0..0, 1, |n| ready(Attempt::Ok(n))).await, Ok(vec![]));
        let many =
            future::for_each_n((0..).take_while(|n| *n < 5000), 7, |n| ready(Attempt::Ok(n)));
        assert_eq!(many.await, Ok(Vec::from_iter(0..5000)));
    });
}

#[test]
fn for_each_n_starts_nothing_after_a_failure_and_waits_for_the_cleanup() {
    on_virtual_time(|| async {
        let log = &Log::default();
        let job = |n: u32| async move {
            if n == 2 {
                after(1, Err("no")).await
            } else {
                endless::<Attempt>(log, &n.to_string()).await
            }
        };
        assert_eq!(future::for_each_n(0.., 3, job).await, Err("no"));
        assert!(log.has("0") && log.has("1") && log.take().len() == 2);
    });
}

#[test]
fn a_panic_in_the_closure_of_for_each_n_lets_the_running_bodies_clean_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        let inner = log.clone();
        let fiber = fork(async move {
            let log = &inner;
            let job = |n: u32| {
                assert!(n < 2, "broken");
                async move {
                    if n == 0 {
                        endless(log, "cleaned").await
                    } else {
                        after(1, Attempt::Ok(n)).await
                    }
                }
            };
            future::for_each_n(0.., 2, job).await
        });
        assert_eq!(fiber.await.unwrap_err().defect().unwrap().message(), "broken");
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn retry_waits_as_scheduled_and_gives_the_last_error() {
    on_virtual_time(|| async {
        let (backoff, start, mut tries) = (Schedule::exponential(SECOND).max_attempts(3), now(), 0);
        let failing = backoff.retry(|| {
            tries += 1;
            ready(Err::<(), _>(tries))
        });
        assert_eq!((failing.await, start.elapsed()), (Err(3), 3 * SECOND));
        let masked = backoff.retry(|| future::uninterruptible(after(2, Err::<(), _>(9))));
        assert_eq!(future::timeout(SECOND, masked).await, Some(Err(9)));
    });
}

#[test]
fn interrupted_is_ready_under_a_mask_and_behind_a_set() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let fiber = fork_waiting(
            &log,
            future::uninterruptible(async move {
                let mut set = FuturesUnordered::from_iter([future::interrupted()]);
                futures::join!(set.next(), async { inner.push("waiting") });
                yield_times(3).await;
                "went on"
            }),
        );
        assert_eq!(fiber.await.interrupt().await, Ok("went on"));
    });
}

#[test]
fn a_mask_does_not_start_once_its_fiber_is_interrupted() {
    let exit = crate::support::run(plain(async {
        fibrant::FiberHandle::current().unwrap().interrupt();
        future::uninterruptible(async { panic!("it started") }).await
    }));
    assert!(exit.unwrap_err().is_interrupted_only());
}

#[test]
fn bodies_need_not_be_send() {
    let count = Rc::new(Cell::new(0));
    let add = || async {
        let count = Rc::clone(&count);
        yield_times(1).await;
        count.set(count.get() + 1);
        Ok::<_, Rc<str>>(())
    };
    let all = future::zip(future::race(add(), pending()), future::for_each_n(0..2, 2, |_| add()));
    let all = future::ensuring(future::timeout(HOUR, all), async { _ = add().await });
    assert!(block_on(all).is_some());
    assert_eq!(count.get(), 4);
}

#[test]
fn a_dump_shows_the_wait_and_the_mask_inside() {
    let (runtime, gate) = (TestRuntime::new(0), Latch::new(1));
    let wait = gate.wait();
    let fiber = runtime.spawn(plain(future::timeout(HOUR, future::uninterruptible(wait))));
    runtime.run_until_idle();
    let dump = runtime.dump();
    let seen = &dump.fibers()[0];
    assert_eq!((seen.waiting_on.as_ref().unwrap().kind, seen.is_masked), (WaitKind::Event, true));
    gate.count_down();
    assert_eq!(runtime.finish(fiber).unwrap(), Ok(Some(())));
}

#[test]
fn the_detector_sees_a_deadlock_inside() {
    use fibrant::diagnostics::{DeadlockDetector, Finding};

    crate::support::watchdog(|| {
        let (found, findings) = std::sync::mpsc::channel();
        let detector = DeadlockDetector::new()
            .interval(crate::support::MILLI)
            .on_finding(move |f| _ = found.send(f));
        let runtime =
            fibrant::Runtime::builder().workers(1).detect_deadlocks(detector).build().unwrap();
        let gate = Latch::new(1);
        let waits = [gate.wait(), gate.wait()];
        let all = future::for_each_n(waits, 2, |wait| async {
            future::ensuring(wait, async {}).await;
            Ok::<_, Infallible>(())
        });
        let fiber = runtime.spawn(all);
        assert!(findings.iter().any(|finding| matches!(finding, Finding::Suspected { .. })));
        gate.count_down();
        assert_eq!(block_on(fiber), Ok(vec![(), ()]));
    });
}

#[test]
fn a_limit_of_zero_and_a_poll_after_the_end_are_named() {
    assert_panics("`limit`", || drop(future::for_each_n([1], 0, |n| ready(Attempt::Ok(n)))));
    let mut timed = pin!(future::timeout(HOUR, async {}));
    block_on(&mut timed);
    assert_panics("`future::timeout`", || block_on(&mut timed));
    let once = Schedule::recurs(0);
    let mut retried = pin!(once.retry(|| ready(Attempt::Ok(1))));
    assert_eq!(block_on(&mut retried), Ok(1));
    assert_panics("`Schedule::retry`", || block_on(&mut retried));
}

#[cfg(feature = "tokio")]
#[test]
fn a_body_that_overruns_in_its_first_poll_is_stopped_at_its_first_wait() {
    use std::task::Poll;

    async fn overrun() -> Result<(), Infallible> {
        // Its first poll moves the clock.
        assert_eq!(futures::poll!(pin!(tokio::time::advance(2 * HOUR))), Poll::Pending);
        yield_times(2).await;
        Ok(())
    }
    crate::support::watchdog(|| {
        let mut tokio = tokio::runtime::Builder::new_current_thread();
        tokio.enable_time().start_paused(true).build().unwrap().block_on(async {
            assert_eq!(future::timeout(HOUR, overrun()).await, None);
            assert_eq!(Effect::new(overrun()).timeout(HOUR).await, Ok(None));
        });
    });
}
