//! A pool's background work belongs to no request, and to no runtime that may rest or end.

use std::collections::HashMap;
use std::sync::mpsc;

use fibrant::sync::{Latch, Ref};
use fibrant::{Batcher, Effect, Pool, PoolBuilder, RcMap, Runtime, future, sleep};
use futures::executor::block_on;
use tokio::runtime::Builder;

use crate::database::Database;
use crate::support::{HOUR, MILLI, SECOND, watchdog, workers};

fn one_thread_tokio() -> tokio::runtime::Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

/// A pool of one, whose `close` waits for `may_close` and then sends on the channel.
fn gated(may_close: &Latch) -> (PoolBuilder<(), ()>, mpsc::Receiver<()>) {
    let (gate, (closed, closings)) = (may_close.clone(), mpsc::channel());
    let close = move |()| {
        let closed = closed.clone();
        Effect::from_future(gate.wait()).map(move |()| closed.send(()).unwrap())
    };
    (Pool::builder(1, || Effect::succeed(()), close), closings)
}

#[test]
fn a_resource_expires_while_the_runtime_that_used_it_rests_or_after_it_has_ended() {
    for ends in [false, true] {
        watchdog(move || {
            let (builder, closings) = gated(&Latch::new(0));
            let (pool, tokio) = (builder.idle_timeout(20 * MILLI).build(), one_thread_tokio());
            tokio.block_on(async { drop(pool.get().await) });
            let _resting = (!ends).then_some(tokio);
            closings.recv().unwrap();
        });
    }
}

#[test]
fn a_resource_expires_after_a_shutdown_and_not_because_of_it() {
    watchdog(|| {
        let (builder, closings) = gated(&Latch::new(0));
        let (pool, runtime) = (builder.idle_timeout(50 * MILLI).build(), workers(1));
        let (used, start) = (pool.clone(), std::time::Instant::now());
        runtime.block_on(async move { used.get().await.map(drop) }).unwrap();
        runtime.shutdown(HOUR).unwrap();
        closings.recv().unwrap();
        assert!(start.elapsed() >= 50 * MILLI);
    });
}

#[test]
fn close_returns_while_the_runtime_that_began_the_background_work_rests() {
    watchdog(|| {
        let (database, resting) = (Database::default(), one_thread_tokio());
        let builder = database.builder(3).idle_timeout(HOUR);
        let pool = builder.reset(|_| Box::pin(async { true })).build();
        resting.block_on(async {
            let (idle, broken) = (pool.get().await, pool.get().await.unwrap());
            let mut in_doubt = pool.get().await.unwrap();
            drop(idle);
            future::timeout(MILLI, in_doubt.query(sleep(HOUR))).await;
            drop(in_doubt);
            broken.discard();
        });
        one_thread_tokio().block_on(pool.close());
        database.assert_settled(3);
    });
}

#[test]
fn a_runtime_on_a_resting_executor_holds_up_no_close_and_its_shutdown_waits_for_one() {
    watchdog(|| {
        let (may_close, tokio) = (Latch::new(1), one_thread_tokio());
        let runtime = Runtime::builder().executor(tokio.handle().clone()).build().unwrap();
        let (builder, closings) = gated(&may_close);
        let pool = builder.build();
        let used = pool.clone();
        tokio
            .block_on(runtime.spawn(async move { used.get().await.map(|it| it.discard()) }))
            .unwrap();
        assert_eq!(runtime.dump().len(), 1, "a fiber stands for the close");

        may_close.count_down();
        block_on(pool.close());
        closings.try_recv().unwrap();
        let shutdown = tokio.spawn_blocking(|| runtime.shutdown(HOUR));
        tokio.block_on(shutdown).unwrap().unwrap();
    });
}

#[test]
fn a_close_that_runs_elsewhere_reports_its_panic_to_the_runtime_that_began_it() {
    watchdog(|| {
        let (tokio, (report, reports)) = (one_thread_tokio(), mpsc::channel());
        let runtime = Runtime::builder().executor(tokio.handle().clone());
        let runtime = runtime.on_unobserved(move |lost| report.send(lost.to_string()).unwrap());
        let runtime = runtime.build().unwrap();
        let close = |()| Effect::die("stuck valve").delay(5 * MILLI);
        let pool = Pool::new(1, || Effect::<_>::succeed(()), close);
        tokio.block_on(runtime.spawn(async move { pool.get().await.map(drop) })).unwrap();
        let shutdown = tokio.spawn_blocking(|| runtime.shutdown(HOUR));
        tokio.block_on(shutdown).unwrap().unwrap();
        assert!(reports.try_recv().unwrap().contains("stuck valve"));
    });
}

#[test]
fn expiry_follows_a_tokio_clock_that_is_paused_after_the_resource_became_idle() {
    watchdog(|| {
        one_thread_tokio().block_on(async {
            let database = Database::default();
            let pool = database.builder(1).idle_timeout(HOUR).build();
            drop(pool.get().await);
            tokio::time::pause();
            tokio::time::sleep(HOUR + SECOND).await;
            assert_eq!(database.closed(), [1]);
        });
    });
}

#[test]
fn shared_work_goes_on_while_the_runtime_of_its_first_caller_rests() {
    watchdog(|| {
        let gate = Latch::new(1);
        let (a, b, c) = (gate.clone(), gate.clone(), gate.clone());
        let wait = |gate: &Latch| Effect::<_>::from_future(gate.wait());
        let pool = Pool::builder(1, move || wait(&a), |()| Effect::unit());
        let pool = pool.open_timeout(HOUR).build();
        let map = RcMap::new(move |()| wait(&b), |()| Effect::unit());
        let batcher = Batcher::new(2, HOUR, move |_| wait(&c).map(|()| HashMap::from([(2, ())])));

        let resting = one_thread_tokio();
        let _first_callers = resting.block_on(async {
            assert!(future::timeout(MILLI, pool.get()).await.is_none());
            let mut calls = (Box::pin(map.get(())), Box::pin(batcher.get(1)));
            assert!(futures::poll!(&mut calls.0).is_pending());
            assert!(futures::poll!(&mut calls.1).is_pending());
            calls
        });
        gate.count_down();
        one_thread_tokio().block_on(async {
            assert!(pool.get().await.is_ok() && map.get(()).await.is_ok());
            assert_eq!(batcher.get(2).await, Ok(Some(())));
        });
    });
}

#[test]
fn shared_work_starts_again_if_its_runtime_ends_while_others_wait() {
    for is_tokio in [false, true] {
        watchdog(move || {
            let (began, attempts) = (Latch::new(1), Ref::new(0));
            let signal = began.clone();
            let open = move |(): &()| match attempts.update(|n| std::mem::replace(n, *n + 1)) {
                0 => {
                    signal.count_down();
                    Effect::<_>::never()
                }
                attempt => Effect::succeed(attempt),
            };
            let map = RcMap::new(open, |_| Effect::unit());
            let used = map.clone();
            let first = async move { used.get(()).await.map(drop) };
            let runtime: Box<dyn Send> = if is_tokio {
                let tokio = Builder::new_multi_thread().worker_threads(1).build().unwrap();
                tokio.spawn(first);
                Box::new(tokio)
            } else {
                let runtime = workers(1);
                runtime.spawn(first);
                Box::new(runtime)
            };
            began.wait_blocking();
            let second = crate::support::polling::park(Box::pin(map.get(())));
            drop(runtime);
            assert_eq!(*block_on(second.future).unwrap(), 1);
        });
    }
}

#[test]
fn shared_work_follows_a_paused_tokio_clock() {
    watchdog(|| {
        let tokio = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        tokio.block_on(async {
            let slow = || Effect::<()>::from_future(tokio::time::sleep(HOUR));
            let start = tokio::time::Instant::now();
            let pool = Pool::builder(1, slow, |()| Effect::unit()).open_timeout(2 * HOUR).build();
            drop(pool.get().await.unwrap());
            let map = RcMap::new(move |()| slow(), move |()| slow()).idle_timeout(HOUR);
            drop(map.get(()).await.unwrap());
            tokio::time::sleep(HOUR + HOUR / 2).await;
            map.close().await;
            let batcher = Batcher::new(2, HOUR, move |_| slow().map(|()| [((), ())].into()));
            batcher.get(()).await.unwrap();
            assert_eq!(start.elapsed().as_secs(), 6 * HOUR.as_secs());
        });
    });
}

#[cfg(feature = "tracing")]
#[test]
fn background_work_keeps_no_span_of_a_request() {
    use tracing::{Instrument, Span, info_span};

    use crate::support::Log;

    let log = Log::default();
    let (in_close, in_reset) = (log.clone(), log.clone());
    let span = |work| format!("{work} in {:?}", Span::current().metadata().map(|it| it.name()));
    let close = move |()| in_close.note(span("close"));
    let in_open = log.clone();
    let pool = Pool::builder(1, move || in_open.note(span("open")), close);
    let pool = pool.open_timeout(HOUR).idle_timeout(SECOND);
    let pool = pool.reset(move |()| {
        in_reset.push(span("reset"));
        Box::pin(async { true })
    });
    let request = async move {
        let pool = pool.build();
        pool.get().await.unwrap().discard();
        let in_doubt = pool.get().await.unwrap();
        future::timeout(MILLI, async move { (*in_doubt, sleep(HOUR).await) }).await;
        sleep(HOUR).await;
    };
    // Every fiber of the test runtime runs on one thread, which is where the subscriber must be.
    watchdog(|| {
        let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
        let request = Effect::<_>::from_future(request.instrument(info_span!("request")));
        fibrant::testing::TestRuntime::new(0).block_on(request).unwrap();
    });
    let expected =
        ["open", "close", "open", "reset", "close"].map(|work| format!("{work} in None"));
    assert_eq!(log.take(), expected);
}
