use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{
    Dump, Effect, FiberRef, Pool, PoolError, fork, future, sleep, wait_for_cleanup, yield_now,
};
use futures::executor::block_on;

use crate::database::Database;
use crate::support::{
    HOUR, Log, MILLI, on_every_host, on_virtual_time, watchdog, workers, yield_until,
};

#[test]
fn close_refuses_waiters_and_waits_for_loans() {
    on_every_host(|| async {
        let database = Database::default();
        let pool = database.pool(1);
        let held = pool.get().await.unwrap();
        let (getter, closer) = (pool.clone(), pool.clone());
        let waiter = fork(async move { Ok::<_, ()>(getter.get().await.err()) });
        yield_until(|| pool.counts().waiting == 1).await;
        let closing = fork(Effect::<_>::from_future(async move { closer.close().await }));
        assert_eq!(waiter.await, Ok(Some(PoolError::Closed)));
        assert!(pool.is_closed() && !closing.is_done());
        drop(held);
        closing.await.unwrap();
        database.assert_settled(1);
        assert_eq!(pool.get().await.unwrap_err(), PoolError::Closed);
        pool.close().await;
    });
}

#[test]
fn what_is_being_opened_or_reset_during_a_close_is_closed_too() {
    on_virtual_time(|| async {
        let database = Database::default();
        let (opener, closer) = (database.clone(), database.clone());
        let open = move || {
            let open = opener.open();
            Effect::new(async {
                sleep(MILLI).await;
                open.await
            })
        };
        let pool = Pool::builder(2, open, move |connection| closer.close(connection))
            .reset(|_| Box::pin(futures::FutureExt::map(sleep(HOUR), |()| true)))
            .build();
        let mut first = pool.get().await.unwrap();
        future::timeout(MILLI, first.query(sleep(HOUR))).await;
        drop(first);
        let getter = pool.clone();
        let second = fork(async move { Ok::<_, ()>(getter.get().await.err()) });
        sleep(MILLI / 2).await;
        pool.close().await;
        assert_eq!(database.closed(), [1, 2]);
        assert_eq!(second.await, Ok(Some(PoolError::Closed)));
    });
}

#[test]
fn no_fiber_is_left_when_close_returns() {
    watchdog(|| {
        let rounds = async {
            for _ in 0..300 {
                let pool = Database::default().builder(2).idle_timeout(HOUR).build();
                drop((pool.get().await, pool.get().await));
                pool.close().await;
                assert_eq!(Dump::current().len(), 1);
            }
        };
        workers(2).block_on(Effect::<_>::from_future(rounds)).unwrap();
    });
}

#[test]
fn dropping_the_pool_closes_it_and_its_loans_when_they_come_back() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(2).idle_timeout(100 * HOUR).build();
        let held = pool.get().await.unwrap();
        drop(pool.get().await);
        drop(pool);
        wait_for_cleanup().await;
        assert_eq!((database.closed(), Dump::current().len()), (vec![2], 1));
        drop(held);
        wait_for_cleanup().await;
        database.assert_settled(2);
    });
}

#[test]
fn a_finalizer_can_use_and_close_the_pool_during_a_shutdown() {
    watchdog(|| {
        let (database, runtime, started) = (Database::default(), workers(2), Latch::new(1));
        let pool = database.builder(1).idle_timeout(HOUR).build();
        let (used, signal) = (pool.clone(), started.clone());
        let holder = Effect::<_>::from_future(async move {
            let mut connection = used.get().await.unwrap();
            signal.count_down();
            connection.query(sleep(HOUR)).await;
        });
        runtime.spawn(holder.ensuring(Effect::from_future(async move {
            pool.get().await.unwrap().query(yield_now()).await;
            pool.close().await;
        })));
        started.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(database.closed(), [1, 2]);
    });
}

#[test]
fn a_shutdown_waits_for_the_closing_of_a_pool_that_it_drops() {
    watchdog(|| {
        let (database, runtime, started) = (Database::default(), workers(2), Latch::new(1));
        let (pool, signal) = (database.builder(2).idle_timeout(HOUR).build(), started.clone());
        runtime.spawn(Effect::<_>::from_future(async move {
            let _held = pool.get().await;
            drop(pool.get().await);
            signal.count_down();
            sleep(HOUR).await;
        }));
        started.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(database.closed(), [1, 2]);
    });
}

#[test]
fn a_pool_outlives_the_runtime_that_opened_its_resources() {
    watchdog(|| {
        let (database, runtime) = (Database::default(), workers(1));
        let pool = database.builder(2).idle_timeout(HOUR).build();
        let used = pool.clone();
        let held = runtime.block_on(async move {
            let held = used.get().await;
            used.get().await.and(held)
        });
        runtime.shutdown(HOUR).unwrap();
        drop(held);
        block_on(pool.close());
        assert_eq!(database.closed(), [1, 2]);
    });
}

#[test]
fn a_close_that_panics_is_reported_and_frees_its_place() {
    let runtime = TestRuntime::new(0);
    let pool = Pool::new(1, || Effect::<_>::succeed(()), |()| Effect::die("stuck valve"));
    let exit = runtime.block_on(async move {
        pool.get().await?.discard();
        drop(pool.get().await?);
        pool.close().await;
        Ok::<_, PoolError<_>>(())
    });
    assert_eq!((exit, runtime.take_unobserved().len()), (Ok(()), 2));
}

#[test]
fn a_resource_is_closed_with_the_overrides_that_it_was_opened_with() {
    on_every_host(|| async {
        let (tenant, log) = (FiberRef::new("nobody"), Log::default());
        let (seen, noted) = (tenant.clone(), log.clone());
        let close = move |()| noted.note(seen.get());
        let pool = Pool::new(1, || Effect::<_>::succeed(()), close);
        let used = pool.clone();
        tenant.locally("ada", async move { used.get().await.map(drop) }).await.unwrap();
        pool.close().await;
        assert_eq!(log.take(), ["ada"]);
    });
}
