use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use fibrant::diagnostics::{DeadlockDetector, WaitKind};
use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{
    Effect, Fiber, FiberStatus, Pool, PoolError, Runtime, fork, future, now, sleep, yield_now,
};

use crate::database::{Connection, Database};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time, yield_until};

#[test]
fn resources_are_opened_when_needed_and_then_reused() {
    on_every_host(|| async {
        let database = Database::default();
        let pool = database.pool(3);
        assert_eq!(database.opened(), 0);
        for _ in 0..3 {
            pool.get().await.unwrap().query(yield_now()).await;
        }
        let (first, second) = (pool.get().await.unwrap(), pool.get().await.unwrap());
        assert_eq!((first.id, second.id), (1, 2));
        drop(first);
        let counts = pool.counts();
        assert_eq!((counts.size, counts.idle, counts.in_use, counts.changing), (3, 1, 1, 0));
        drop(second);
        pool.close().await;
        database.assert_settled(2);
    });
}

#[test]
fn a_size_of_zero_is_refused() {
    assert_panics("`size` must be at least 1", || Database::default().pool(0));
}

#[test]
fn the_largest_size_works() {
    on_virtual_time(|| async {
        let pool = Database::default().pool(usize::MAX);
        drop(pool.get().await);
        pool.close().await;
    });
}

#[test]
fn waiters_are_served_in_order_and_can_be_interrupted() {
    on_virtual_time(|| async {
        let (pool, log) = (Database::default().pool(1), Log::default());
        let held = pool.get().await.unwrap();
        let mut waiters = Vec::new();
        for name in ["a", "b", "c"] {
            let (pool, log) = (pool.clone(), log.clone());
            waiters.push(fork(async move { pool.get().await.map(|_| log.push(name)) }));
            sleep(MILLI).await;
        }
        assert!(waiters.remove(1).interrupt().await.unwrap_err().is_interrupted());
        assert_eq!(pool.counts().waiting, 2);
        drop(held);
        drop(pool.get().await);
        assert_eq!(log.take(), ["a", "c"]);
    });
}

#[test]
fn a_failed_open_reaches_its_caller_and_frees_its_place() {
    on_every_host(|| async {
        let is_up = AtomicBool::new(false);
        let open = move || {
            Effect::from_result(is_up.swap(true, Ordering::SeqCst).then_some(7).ok_or("down"))
        };
        let pool = Pool::new(1, open, |_| Effect::unit());
        let error = pool.get().await.unwrap_err();
        assert_eq!(error, PoolError::Open("down"));
        assert_eq!(error.to_string(), "the pool could not open a resource: down");
        assert_eq!(*pool.get().await.unwrap(), 7);
        pool.close().await;
    });
}

#[test]
fn an_open_that_panics_or_times_out_frees_its_place() {
    on_virtual_time(|| async {
        let pool = Pool::new(1, || Effect::<()>::die("broken"), |()| Effect::unit());
        let getter = pool.clone();
        assert!(fork(async move { getter.get().await }).await.unwrap_err().defect().is_some());
        assert_eq!(pool.counts().changing, 0);

        let pool = Pool::new(1, Effect::<()>::never, |()| Effect::unit());
        assert!(future::timeout(SECOND, pool.get()).await.is_none());
        assert_eq!(pool.counts().changing, 0);
    });
}

#[test]
fn a_resource_counts_until_it_has_been_closed() {
    on_virtual_time(|| async {
        let pool = Pool::new(1, || Effect::<_>::succeed(()), |()| Effect::from_future(sleep(HOUR)));
        pool.get().await.unwrap().discard();
        let start = now();
        drop(pool.get().await);
        assert_eq!(start.elapsed(), HOUR);
        pool.close().await;
    });
}

#[test]
fn a_caller_whose_resource_fails_its_check_keeps_its_turn() {
    on_every_host(|| async {
        let database = Database::default();
        let pool = database.builder(1).check(|it| Box::pin(async { it.id != 1 })).build();
        let held = pool.get().await.unwrap();
        let mut waiters = Vec::new();
        for name in ["a", "b"] {
            let (getter, log) = (pool.clone(), database.log.clone());
            let get =
                async move { getter.get().await.map(|it| log.push(format!("{name} {}", it.id))) };
            waiters.push(fork(get));
            let fiber = waiters.last().unwrap();
            yield_until(|| pool.counts().waiting == waiters.len() && is_parked(fiber)).await;
        }
        drop(held);
        for waiter in waiters {
            waiter.await.unwrap();
        }
        assert_eq!(database.log.take(), ["a 2", "b 2"]);
        pool.close().await;
        database.assert_settled(1);
    });
}

fn is_parked<A, E>(fiber: &Fiber<A, E>) -> bool {
    fiber.status() == FiberStatus::Waiting
}

#[test]
fn a_slow_close_does_not_keep_a_caller_from_another_place() {
    on_virtual_time(|| async {
        let (database, may_close) = (Database::default(), Latch::new(1));
        let gate = may_close.clone();
        let close = move |_: Connection| Effect::from_future(gate.wait());
        let builder = Pool::builder(2, move || database.open(), close);
        let pool = builder.check(|_| Box::pin(async { false })).build();
        drop(pool.get().await);
        assert_eq!(pool.get().await.unwrap().id, 2);
        may_close.count_down();
        pool.close().await;
    });
}

#[test]
fn a_check_that_is_cut_off_leaves_its_resource_in_doubt() {
    on_virtual_time(|| async {
        let database = Database::default();
        let builder = database.builder(1).check(|connection| {
            Box::pin(async {
                connection.query(sleep(HOUR)).await;
                true
            })
        });
        let pool = builder.build();
        drop(pool.get().await);
        assert!(future::timeout(SECOND, pool.get()).await.is_none());
        assert_eq!(pool.get().await.unwrap().id, 2);
    });
}

async fn take_two() -> Result<(), PoolError<String>> {
    let pool = Database::default().pool(1);
    let _first = pool.get().await?;
    pool.get().await.map(drop)
}

#[test]
fn a_dump_shows_where_a_caller_waits() {
    let dump = TestRuntime::new(0).try_block_on(take_two()).unwrap_err();
    let wait = dump.fibers()[0].waiting_on.as_ref().unwrap();
    assert_eq!((wait.kind, wait.location.unwrap().file()), (WaitKind::Permits, file!()));
}

#[test]
fn the_detector_finds_a_caller_that_waits_for_its_own_loan() {
    let close_while_holding = async {
        let pool = Database::default().pool(1);
        let _held = pool.get().await?;
        pool.close().await;
        Ok(())
    };
    for stuck in [Effect::new(take_two()), Effect::new(close_while_holding)] {
        let (found, findings) = mpsc::channel();
        let detector = DeadlockDetector::new()
            .interval(MILLI)
            .hog_threshold(HOUR)
            .on_finding(move |finding| drop(found.send(finding)));
        let runtime = Runtime::builder().workers(1).detect_deadlocks(detector).build().unwrap();
        let _stuck = runtime.spawn(stuck);
        let finding = findings.recv_timeout(200 * SECOND).unwrap().to_string();
        assert!(finding.contains(file!()), "{finding}");
    }
}

#[test]
fn try_get_takes_only_what_is_idle_and_passes_no_waiter() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.pool(1);
        assert!(pool.try_get().is_none());
        drop(pool.get().await);
        let held = pool.try_get().unwrap();
        assert!(pool.try_get().is_none());

        let getter = pool.clone();
        let waiter = fork(async move { getter.get().await });
        sleep(MILLI).await;
        drop(held);
        assert!(pool.try_get().is_none());
        drop(waiter.await);
        pool.close().await;
        assert!(pool.try_get().is_none());
        database.assert_settled(1);
    });
}
