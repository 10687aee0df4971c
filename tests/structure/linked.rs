//! Fibers whose failure stops their scope, and fibers that belong to no scope.

use std::sync::Arc;

use fibrant::service::Layer;
use fibrant::{Effect, fork, fork_linked, future, spawn};
use futures::executor::block_on;

use crate::parts::*;
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, on_every_host, on_virtual_time, watchdog};

/// Forks a linked fiber that fails once the body that follows is running.
fn failing_beside_body(log: &Log) -> Work {
    let log = log.clone();
    Effect::new(async move {
        fork_linked(upon(&log, "body runs", Work::fail("lost")));
        endless(&log, "body").await
    })
}

#[test]
fn a_linked_failure_interrupts_the_scope_and_is_its_only_cause() {
    let scopes: [fn(Work) -> Work; 5] = [
        |body| body,
        |body| Effect::scoped(|_| body),
        |body| body.timeout(HOUR).map(drop),
        |body| Effect::acquire_release(Effect::unit(), |_| body, |(), _| Effect::unit()),
        |body| Effect::new(async { future::timeout(HOUR, body).await.unwrap() }),
    ];
    on_every_host(move || async move {
        for scope in scopes {
            let log = Log::default();
            assert_eq!(errors(fork(scope(failing_beside_body(&log))).await), ["lost"]);
            assert_eq!(log.take(), ["body runs", "body ended"]);
        }
    });
    for scope in scopes {
        assert_eq!(with_reports(scope(failing_beside_body(&Log::default()))).1, [""; 0]);
    }
}

#[test]
fn only_the_innermost_scope_is_stopped() {
    on_every_host(|| async {
        let log = Log::default();
        let body = failing_beside_body(&log);
        assert_eq!(Effect::scoped(|_| body).await, Err("lost"));
        assert_eq!(pause::<Error>().await, Ok(()));
    });
}

#[test]
fn siblings_and_resources_end_before_the_scope_fails() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let work = Effect::scoped(|scope| async move {
            open(&scope, &inner, "file").await?;
            scope.fork(endless::<()>(&inner, "sibling"));
            scope.fork_linked(upon(&inner, "sibling runs", Work::fail("lost")));
            Work::<()>::never().await
        });
        assert_eq!(work.await, Err("lost"));
        assert_eq!(log.take(), ["sibling runs", "sibling ended", "file Failed"]);
    });
}

#[test]
fn a_linked_fiber_that_succeeds_or_is_interrupted_stops_nothing() {
    on_virtual_time(|| async {
        let work = Effect::scoped(|_| async {
            fork_linked(Work::unit());
            fork_linked(Work::never()).interrupt();
            fork_linked(Work::never());
            after(1, 7).await
        });
        assert_eq!(work.await, Ok(7));
    });
}

#[test]
fn a_panic_or_an_error_of_another_type_is_a_defect_that_shows_it() {
    let beside = |linked: Effect<(), u8>| {
        with_reports(Effect::new(async {
            fork_linked(linked);
            Work::<()>::never().await
        }))
    };
    let (exit, reports) = beside(Effect::fail(42));
    assert!(defect(exit).contains("42") && reports.is_empty());
    let (exit, reports) = beside(Effect::die("broken"));
    assert!(defect(exit).contains("broken") && reports.is_empty());
}

#[test]
fn a_linked_fiber_that_fails_as_it_is_stopped_fails_the_scope() {
    let (exit, reports) = with_reports(Effect::scoped(|_| async {
        fork_linked(failing_to_stop("cleanup"));
        after(1, ()).await
    }));
    assert_eq!((errors(exit), reports.len()), (vec!["cleanup"], 0));
}

#[test]
fn a_mask_delays_the_stop_and_keeps_the_failure() {
    on_virtual_time(|| async {
        let log = Log::default();
        let masked = after(5, ()).zip(log.note("finished").widen()).uninterruptible();
        let work = Effect::scoped(|_| async {
            fork_linked(fail_after(1, "lost"));
            masked.await?;
            Work::<()>::never().await
        });
        assert_eq!(work.await, Err("lost"));
        assert_eq!(log.take(), ["finished"]);
    });
}

#[test]
fn a_fiber_linked_to_a_child_scope_or_a_layer_stops_the_scope_around() {
    on_virtual_time(|| async {
        let work = Effect::scoped(|scope| {
            scope.child().fork_linked(fail_after(1, "child"));
            Work::<()>::never()
        });
        assert_eq!(work.await, Err("child"));
        let layer = Layer::scoped(|(), scope| {
            scope.fork_linked(fail_after(1, "layer"));
            Work::succeed(Arc::new(0u8))
        });
        assert_eq!(Work::<()>::never().provide_layer(layer).await, Err("layer"));
    });
}

#[test]
fn an_interruption_at_any_point_loses_no_cleanup() {
    at_every_point(failing_beside_body, |exit, events| {
        exit.is_err() && (events.is_empty() || events.last().is_some_and(|e| e == "body ended"))
    });
}

#[test]
fn a_spawned_fiber_outlives_its_caller_wherever_that_is() {
    on_virtual_time(|| async {
        let spawned = fork(Work::sync(|| spawn(after(1, 7)))).await.unwrap();
        assert_eq!(spawned.await, Ok(7));
    });
    watchdog(|| assert_eq!(block_on(spawn(pause::<Error>().map(|()| 7))), Ok(7)));
}

#[test]
fn a_fork_outside_a_fiber_names_the_ways_out() {
    assert_panics("fibrant::spawn", || fork(Work::unit()));
    assert_panics("`fork_linked`", || fork_linked(Work::unit()));
}
