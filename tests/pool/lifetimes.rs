use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Dump, future, sleep};

use crate::database::Database;
use crate::support::{HOUR, MILLI, SECOND, on_virtual_time};

#[test]
fn an_idle_resource_is_closed_on_time_and_then_no_fiber_is_left() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(2).idle_timeout(10 * SECOND).build();
        drop((pool.get().await, pool.get().await));
        sleep(6 * SECOND).await;
        assert_eq!(pool.get().await.unwrap().id, 2);
        sleep(4 * SECOND - MILLI).await;
        assert_eq!(database.closed(), []);
        sleep(2 * MILLI).await;
        assert_eq!(database.closed(), [1]);
        sleep(6 * SECOND).await;
        assert_eq!((database.closed(), Dump::current().len()), (vec![1, 2], 1));

        drop(pool.get().await);
        sleep(11 * SECOND).await;
        assert_eq!(database.closed(), [1, 2, 3]);
    });
}

#[test]
fn an_old_resource_is_closed_when_it_comes_back_and_not_before() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(1).max_lifetime(SECOND).build();
        pool.get().await.unwrap().query(sleep(HOUR)).await;
        assert_eq!(pool.get().await.unwrap().id, 2);
        assert_eq!(database.closed(), [1]);
    });
}

#[test]
fn a_resource_that_comes_back_later_can_expire_first() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(2).max_lifetime(10 * SECOND).build();
        let older = pool.get().await;
        sleep(5 * SECOND).await;
        drop(pool.get().await);
        sleep(SECOND).await;
        drop(older);
        sleep(4 * SECOND + MILLI).await;
        assert_eq!(database.closed(), [1]);
    });
}

#[test]
fn a_resource_that_comes_back_outside_a_fiber_stays_on_virtual_time() {
    let (database, runtime) = (Database::default(), TestRuntime::new(0));
    let pool = database.builder(1).idle_timeout(SECOND).build();
    let used = pool.clone();
    runtime.advance(HOUR);
    drop(runtime.block_on(async move { used.get().await }));
    runtime.advance(SECOND - MILLI);
    assert_eq!(database.closed(), []);
    runtime.advance(MILLI);
    assert_eq!(database.closed(), [1]);
}

#[test]
fn limits_of_zero_and_for_ever_work() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(1).max_lifetime(Duration::ZERO).build();
        assert_eq!(pool.get().await.unwrap().id, 1);
        assert_eq!(pool.get().await.unwrap().id, 2);

        let for_ever = Duration::MAX;
        let pool = database.builder(1).max_lifetime(for_ever).idle_timeout(for_ever).build();
        drop(pool.get().await);
        sleep(HOUR).await;
        assert_eq!(pool.get().await.unwrap().id, 3);
    });
}

#[test]
fn jitter_spreads_lifetimes_below_the_limit() {
    on_virtual_time(|| async {
        let database = Database::default();
        let builder = database.builder(40).max_lifetime(100 * SECOND);
        let pool = builder.lifetime_jitter(20 * SECOND).build();
        drop(future::for_each_n(0..40, 40, |_| pool.get()).await);
        sleep(80 * SECOND - MILLI).await;
        assert_eq!(database.closed(), []);
        sleep(10 * SECOND).await;
        assert!((5..=35).contains(&database.closed().len()), "{:?}", database.closed());
        sleep(10 * SECOND + 2 * MILLI).await;
        database.assert_settled(40);
    });
}
