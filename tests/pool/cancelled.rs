use std::future::pending;
use std::sync::Arc;

use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, PoolError, fork, future, sleep, yield_now};
use futures::FutureExt;

use crate::database::{Connections, Database};
use crate::support::{HOUR, MILLI, on_every_host, on_virtual_time, watchdog, workers};

type Held = Result<(), PoolError<String>>;

/// Checks that after `holder`, the connection is closed or, if the pool can do that, reset.
fn leaves_in_doubt<F: Future<Output = ()> + Send + 'static>(holder: fn(Connections) -> F) {
    on_every_host(move || async move {
        for resets in [false, true] {
            let database = Database::default();
            let pool = if resets { database.pool_with_reset(1) } else { database.pool(1) };
            holder(pool.clone()).await;
            let mut next = pool.get().await.unwrap();
            next.query(yield_now()).await;
            let expected = if resets { (1, vec!["reset 1".to_owned()]) } else { (2, vec![]) };
            assert_eq!((next.id, database.log.take()), expected);
            drop(next);
            pool.close().await;
            database.assert_settled(1);
        }
    });
}

/// Opens `asked` in the middle of a query that never ends.
async fn stuck_query(pool: Connections, asked: Latch) -> Held {
    let answer = async {
        asked.count_down();
        pending::<()>().await;
    };
    pool.get().await?.query(answer).await;
    Ok(())
}

#[test]
fn an_interrupted_holder() {
    leaves_in_doubt(|pool| async {
        let asked = Latch::new(1);
        let holder = fork(stuck_query(pool, asked.clone()));
        asked.wait().await;
        assert!(holder.interrupt().await.is_err());
    });
}

#[test]
fn a_holder_that_is_stopped_by_a_combinator() {
    leaves_in_doubt(|pool| async {
        let asked = Latch::new(1);
        assert!(future::until(asked.wait(), stuck_query(pool, asked.clone())).await.is_none());
    });
}

#[test]
fn a_holder_that_is_dropped_as_an_effect() {
    leaves_in_doubt(|pool| async {
        let asked = Latch::new(1);
        let holder = Effect::new(stuck_query(pool, asked.clone())).into_future();
        drop(futures::future::select(holder, asked.wait()).await);
    });
}

#[test]
fn a_holder_that_is_dropped_as_an_effect_before_it_has_used_the_resource() {
    leaves_in_doubt(|pool| async move {
        let connection = pool.get().await.unwrap();
        let holder = Effect::<()>::from_future(async move {
            let _connection = connection;
            pending().await
        });
        let mut holder = holder.into_future();
        // More than once, in case the budget has run out.
        for _ in 0..4 {
            assert!(futures::poll!(&mut holder).is_pending());
            yield_now().await;
        }
    });
}

#[test]
fn a_holder_that_panics() {
    leaves_in_doubt(|pool| async {
        let holder = fork(async move {
            let panic = async { std::panic::resume_unwind(Box::new("in mid-query")) };
            pool.get().await?.query(panic.map(|()| ())).await;
            Held::Ok(())
        });
        assert!(holder.await.unwrap_err().defect().is_some());
    });
}

#[test]
fn a_holder_that_masks_its_interruption() {
    leaves_in_doubt(|pool| async {
        let taken = Latch::new(1);
        let signal = taken.clone();
        let holder = fork(future::uninterruptible(async move {
            let _connection = pool.get().await?;
            signal.count_down();
            future::interrupted().await;
            Held::Ok(())
        }));
        taken.wait().await;
        assert_eq!(holder.interrupt().await, Ok(()));
    });
}

#[test]
fn a_borrowed_query_that_times_out() {
    leaves_in_doubt(|pool| async move {
        let mut connection = pool.get().await.unwrap();
        assert!(future::timeout(MILLI, connection.query(pending::<()>())).await.is_none());
        yield_now().await;
    });
}

#[test]
fn a_borrowed_query_that_loses_a_race() {
    leaves_in_doubt(|pool| async move {
        let mut connection = pool.get().await.unwrap();
        let slow = connection.query(pending::<()>()).map(Held::Ok);
        future::race(slow, yield_now().map(Ok)).await.unwrap();
    });
}

#[test]
fn a_query_that_times_out_in_a_fiber_that_was_handed_the_resource() {
    leaves_in_doubt(|pool| async move {
        let mut connection = pool.get().await.unwrap();
        let user = fork(async move {
            future::timeout(MILLI, connection.query(pending::<()>())).await;
            Ok::<_, ()>(connection)
        });
        let connection = user.await.unwrap();
        assert!(connection.is_in_query);
    });
}

#[test]
fn an_effect_of_the_resource_that_times_out_or_loses_a_race() {
    leaves_in_doubt(|pool| async move {
        let mut connection = pool.get().await.unwrap();
        connection.is_in_query = true;
        assert_eq!(Effect::<()>::never().timeout(MILLI).await, Ok(None));
    });
    leaves_in_doubt(|pool| async move {
        let mut connection = pool.get().await.unwrap();
        connection.is_in_query = true;
        Effect::<()>::never().race(Effect::from_future(yield_now())).await.unwrap();
    });
}

#[test]
fn a_holder_that_its_runtime_drops() {
    for (resets, is_virtual) in [(false, false), (false, true), (true, false), (true, true)] {
        watchdog(move || {
            let (database, asked) = (Database::default(), Latch::new(1));
            let pool = if resets { database.pool_with_reset(1) } else { database.pool(1) };
            let holder = Effect::new(stuck_query(pool.clone(), asked.clone())).uninterruptible();
            if is_virtual {
                let runtime = TestRuntime::new(0);
                runtime.spawn(holder);
                runtime.run_until_idle();
            } else {
                let runtime = workers(1);
                runtime.spawn(holder);
                asked.wait_blocking();
                runtime.shutdown(MILLI).unwrap_err();
            }
            futures::executor::block_on(async {
                pool.get().await.unwrap().query(yield_now()).await;
                pool.close().await;
            });
            database.assert_settled(1);
        });
    }
}

#[test]
fn cancellations_elsewhere_or_earlier_leave_a_resource_sound() {
    on_every_host(|| async {
        let database = Database::default();
        let pool = database.pool(1);
        let mut connection = future::until(pending::<()>(), pool.get()).await.unwrap().unwrap();
        future::timeout(HOUR, connection.query(yield_now())).await.unwrap();
        let other = future::timeout(MILLI, pending::<()>()).map(Ok::<_, ()>);
        assert_eq!(fork(other).await, Ok(None));
        drop(connection);
        assert_eq!(pool.get().await.unwrap().id, 1);
        pool.close().await;
    });
}

#[test]
fn a_resource_that_many_fibers_use_in_turn_stays_sound() {
    on_virtual_time(|| async {
        let pool = Database::default().pool(1);
        let connection = Arc::new(pool.get().await.unwrap());
        for _ in 0..200 {
            let connection = Arc::clone(&connection);
            fork(async move { Ok::<_, ()>(connection.id) }).await.unwrap();
        }
        drop(connection);
        assert_eq!(pool.get().await.unwrap().id, 1);
    });
}

#[test]
fn a_loan_within_the_finalizer_of_an_interrupted_fiber_is_sound() {
    on_virtual_time(|| async {
        let pool = Database::default().pool(1);
        let used = pool.clone();
        let finalizer = async move { used.get().await.unwrap().query(yield_now()).await };
        let fiber = fork(Effect::<()>::never().ensuring(Effect::from_future(finalizer)));
        sleep(MILLI).await;
        assert!(fiber.interrupt().await.is_err());
        assert_eq!(pool.counts().idle, 1);
    });
}

#[test]
fn a_discarded_resource_is_closed_and_not_reset() {
    on_every_host(|| async {
        let database = Database::default();
        let pool = database.pool_with_reset(1);
        pool.get().await.unwrap().discard();
        assert_eq!(pool.get().await.unwrap().id, 2);
        assert_eq!((database.closed(), database.log.take()), (vec![1], vec![]));
        pool.close().await;
    });
}

#[test]
fn a_reset_that_fails_or_panics_closes_the_resource() {
    for panics in [false, true] {
        let database = Database::default();
        let reset =
            move || if panics { std::panic::resume_unwind(Box::new("reset")) } else { false };
        let pool = database.builder(1).reset(move |_| Box::pin(async move { reset() })).build();
        let runtime = TestRuntime::new(0);
        let next = runtime.block_on(async move {
            future::timeout(MILLI, stuck_query(pool.clone(), Latch::new(1))).await;
            pool.get().await.map(|connection| connection.id)
        });
        assert_eq!(next, Ok(2));
        runtime.run_until_idle();
        assert_eq!(runtime.take_unobserved().len(), usize::from(panics));
        database.assert_settled(1);
    }
}
