//! Which scope a fiber belongs to, and how a scope ends.

use fibrant::sync::{Latch, Promise};
use fibrant::{Effect, Outcome, Scope, fork, fork_daemon, now, wait_for_cleanup};

use crate::parts::*;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time, yield_times};

/// Forks an endless child, and ends once that is running.
fn forking(log: &Log) -> Work {
    let running = upon(log, "child runs", Effect::unit());
    endless::<()>(log, "child").fork().flat_map(|_| running)
}

#[test]
fn a_fiber_ends_with_the_innermost_scope_around_its_fork() {
    let scopes: [fn(Work) -> Work; 9] = [
        |body| body.fork().flat_map(|fiber| fiber.join()),
        |body| Effect::scoped(|_| body),
        |body| Effect::acquire_release(Effect::unit(), |_| body, |(), _| Effect::unit()),
        |body| body.race(Effect::never()),
        |body| Effect::never().race_first(body),
        |body| body.timeout(HOUR).map(drop),
        |body| body.zip_par(Effect::unit()).map(drop),
        |body| Effect::all([body]).map(drop),
        |body| body.until(std::future::pending::<()>()).map(drop),
    ];
    on_every_host(move || async move {
        for scope in scopes {
            let log = Log::default();
            let outer = fork(Work::<()>::never());
            scope(forking(&log)).await.unwrap();
            assert_eq!(log.take(), ["child runs", "child ended"]);
            let body = forking(&log);
            scope(Effect::new(body.into_future())).await.unwrap();
            assert_eq!(log.take(), ["child runs", "child ended"]);
            assert!(!outer.handle().is_interrupted());
        }
    });
}

#[test]
fn a_plain_async_block_is_not_a_scope() {
    on_every_host(|| async {
        let child = Work::new(async { Ok(fork(Work::<()>::never())) }).await.unwrap();
        yield_times(3).await;
        assert!(!child.handle().is_interrupted());
    });
}

#[test]
fn a_daemon_outlives_every_scope() {
    on_every_host(|| async {
        let forker = fork(Work::scoped(|_| async { Ok(fork_daemon(Work::<()>::never())) }));
        let daemon = forker.join().await.unwrap();
        assert!(!daemon.handle().is_interrupted());
        assert!(is_interrupted(&daemon.interrupt().await));
    });
}

#[test]
fn however_a_scope_ends_its_fibers_end_first_and_then_its_resources_in_reverse() {
    let endings: [(fn() -> Work, _); 4] = [
        (Effect::unit, "Succeeded"),
        (|| Effect::fail("error"), "Failed"),
        (|| Effect::die("defect"), "Failed"),
        (|| Effect::never(), "Interrupted"),
    ];
    on_every_host(move || async move {
        for (ending, outcome) in endings {
            let log = Log::default();
            let inner = log.clone();
            let fiber = fork(Effect::scoped(move |scope| async move {
                let _first = open(&scope, &inner, "first").await?;
                forking(&inner).await?;
                let _second = open(&scope, &inner, "second").await?;
                inner.push("ready");
                ending().await
            }));
            log.wait_for("ready").await;
            let _exit =
                if outcome == "Interrupted" { fiber.interrupt().await } else { fiber.await };
            let releases = [format!("second {outcome}"), format!("first {outcome}")];
            assert_eq!(log.take()[2..], ["child ended", &releases[0], &releases[1]]);
        }
    });
}

#[test]
fn no_fiber_outlives_a_resource_of_an_outer_scope_wherever_it_is_interrupted() {
    at_every_point(
        |log| {
            let log = log.clone();
            Effect::scoped(|outer| async move {
                open(&outer, &log, "file").await?;
                Effect::scoped(move |inner| {
                    outer.fork(endless::<()>(&log, "outer"));
                    inner.fork(endless::<()>(&log, "inner"));
                    pause()
                })
                .await
            })
        },
        |_, events| {
            let ends = events.iter().filter(|event| !event.ends_with("runs"));
            let names: Vec<_> = ends.map(|event| event.split(' ').next().unwrap()).collect();
            matches!(names[..], [] | ["file"] | ["inner", "outer", "file"])
        },
    );
}

#[test]
fn a_child_interrupted_while_it_waits_for_its_own_child_ends_after_that_one() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let cleanup = masked_until(&log, &gate, log.note("grandchild ended").widen()).or_die();
        let child = fork(Work::<()>::never().ensuring(cleanup).fork().map(drop));
        log.wait_for("masked").await;
        child.handle().interrupt();
        yield_times(5).await;
        assert!(!child.is_done());
        gate.count_down();
        assert_eq!(child.await, Ok(()));
        assert!(log.has("grandchild ended"));
    });
}

#[test]
fn dropping_a_handle_does_not_interrupt_its_fiber() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let done = log.note("done");
        drop(fork(gate.wait_effect().flat_map(|()| done)));
        yield_times(3).await;
        gate.count_down();
        log.wait_for("done").await;
    });
}

#[test]
fn joining_an_interrupted_fiber_fails_with_a_cause_that_only_catch_cause_recovers_from() {
    on_every_host(|| async {
        let fiber = fork(Work::<&str>::never());
        fiber.handle().interrupt();
        let joined = fiber.join().recover(|_| "typed").catch_cause(|cause| {
            assert!(cause.is_interrupted_only());
            Work::succeed("recovered")
        });
        assert_eq!(joined.await, Ok("recovered"));
    });
}

#[test]
fn the_other_finalizers_run_when_one_panics_and_are_told_of_the_failure() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let work = Work::scoped(|scope| async move {
            open(&scope, &inner, "first").await?;
            scope.defer_with(|_| -> Effect<()> { panic!("middle") });
            open(&scope, &inner, "last").await.map(drop)
        });
        assert_eq!(defect(work.sandbox().await), "middle");
        assert_eq!(log.take(), ["last Succeeded", "first Failed"]);
    });
}

#[test]
fn a_failing_release_fails_the_scope_as_an_error_if_its_type_fits_and_else_as_a_defect() {
    on_every_host(|| async {
        let fitting = Work::<()>::scoped(|scope| {
            let acquired = scope.acquire(Effect::unit(), |(), _| Effect::fail("release"));
            acquired.flat_map(|_| Effect::fail("body"))
        });
        assert_eq!(errors(fitting.sandbox().await), ["body", "release"]);
        let other = Effect::scoped(|scope| {
            scope.acquire(Effect::unit(), |(), _| Effect::fail(404)).ignore()
        });
        assert_eq!(defect(other.sandbox().await), "a release failed: 404");
    });
}

#[test]
fn closing_early_ends_the_fibers_and_releases_once() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let work = Work::scoped(|scope| async move {
            open(&scope, &inner, "file").await?;
            forking(&inner).await?;
            assert!(!scope.is_closed());
            let Ok(()) = scope.close_as(Outcome::Failed).await;
            assert!(scope.is_closed());
            inner.push("closed");
            scope.close().widen().await
        });
        work.await.unwrap();
        assert_eq!(log.take(), ["child runs", "child ended", "file Failed", "closed"]);
    });
}

#[test]
fn a_release_can_fork_when_the_body_closes_its_own_scope() {
    on_every_host(|| async {
        let log = Log::default();
        let flush = log.note("flushed").fork().flat_map(|helper| helper.join());
        let work = Effect::scoped(|scope| {
            scope.defer(flush);
            scope.close()
        });
        assert_eq!(work.sandbox().await, Ok(()));
        assert_eq!(log.take(), ["flushed"]);
    });
}

#[test]
fn a_masked_fiber_in_or_under_a_scope_can_close_it_without_waiting_for_itself() {
    let callers: [fn(Effect<()>) -> Effect<()>; 2] =
        [|close| close, |close| Effect::all([close.uninterruptible()]).map(drop)];
    on_every_host(move || async move {
        for caller in callers {
            let log = Log::default();
            let released = log.note("released");
            let work = Effect::scoped(move |scope| {
                scope.defer(released);
                scope.fork(caller(scope.close()).uninterruptible()).join()
            });
            assert!(is_interrupted(&work.sandbox().await));
            assert_eq!(log.take(), ["released"]);
        }
    });
}

#[test]
fn a_finalizer_or_its_branch_can_close_the_scope_that_is_running_it() {
    on_every_host(|| async {
        let work = Effect::scoped(|scope| {
            scope.defer(scope.close());
            scope.defer(scope.close().race(Effect::never()));
            Work::succeed(1)
        });
        assert_eq!(work.await, Ok(1));
    });
}

#[test]
fn a_second_closer_waits_for_the_first_even_in_the_same_fiber() {
    on_virtual_time(|| async {
        let work = Work::scoped(|scope| async move {
            scope.defer(nap(5));
            let start = now();
            let close = || scope.close().map(move |()| start.elapsed()).into_future();
            Ok(futures::join!(close(), close()))
        });
        assert_eq!(work.await, Ok((Ok(5 * SECOND), Ok(5 * SECOND))));
    });
}

#[test]
fn a_scope_that_another_fiber_is_closing_returns_after_its_releases() {
    on_virtual_time(|| async {
        let (shared, start) = (Promise::<Scope>::new(), now());
        let closer = fork(shared.wait_effect().flat_map(|scope| scope.close()));
        let work = Effect::scoped(move |scope| {
            scope.defer(nap(5));
            shared.succeed(scope).unwrap();
            nap(1)
        });
        let Ok(()) = work.await;
        assert_eq!(start.elapsed(), 5 * SECOND);
        assert_eq!(closer.await, Ok(()));
    });
}

#[test]
fn an_ended_scope_refuses_forks_and_acquires_and_runs_a_deferred_finalizer_at_once() {
    on_every_host(|| async {
        let log = Log::default();
        let scope = Work::scoped(Effect::succeed).await.unwrap();
        assert!(is_interrupted(&scope.fork(log.note("forked")).await));
        assert!(defect(open(&scope, &log, "file").sandbox().await).contains("which has ended"));
        let late = log.clone();
        scope.defer_with(move |outcome| late.note_later(format!("{outcome:?}")));
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["Succeeded"]);
    });
}

#[test]
fn what_is_acquired_while_its_scope_ends_is_released_at_once() {
    on_virtual_time(|| async {
        let log = Log::default();
        let (shared, release) = (Promise::<Scope, Error>::new(), release(&log));
        let acquirer =
            fork(shared.wait_effect().flat_map(|scope| scope.acquire(after(2, "file"), release)));
        Effect::scoped(move |scope| after(1, shared.succeed(scope))).await.unwrap().unwrap();
        assert!(defect(acquirer.await).contains("which has ended"));
        assert_eq!(log.take(), ["file Failed"]);
    });
}

#[test]
fn a_plain_thread_can_fork_into_a_scope() {
    on_every_host(|| async {
        let work = Work::scoped(|scope| {
            let forker = std::thread::spawn(move || scope.fork(Work::<()>::never()));
            Effect::succeed(forker.join().unwrap())
        });
        assert!(is_interrupted(&work.await.unwrap().await));
    });
}
