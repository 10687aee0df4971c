//! Pools that open resources ahead of need.

use std::time::Duration;

use fibrant::sync::Ref;
use fibrant::testing::TestRuntime;
use fibrant::{Dump, future, now, sleep, wait_for_cleanup};

use crate::database::{Database, fails_after, takes};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, MILLI, SECOND, on_every_host, on_virtual_time, yield_until};

#[test]
fn a_pool_keeps_that_many_idle_as_far_as_its_size_allows() {
    on_every_host(|| async {
        for has_open_timeout in [false, true] {
            let database = Database::default();
            let builder = database.builder(3).min_idle(2);
            let pool = if has_open_timeout { builder.open_timeout(HOUR) } else { builder }.build();
            yield_until(|| pool.counts().idle == 2).await;
            let first = pool.get().await.unwrap();
            yield_until(|| pool.counts().idle == 2).await;
            let second = pool.get().await.unwrap();
            assert_eq!((pool.counts().idle, database.opened()), (1, 3));
            first.discard();
            yield_until(|| pool.counts().idle == 2).await;
            drop(second);
            pool.close().await;
            database.assert_settled(3);
        }
    });
}

#[test]
fn idleness_closes_only_what_is_beyond_the_minimum_and_age_replaces_the_rest() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder(4).min_idle(1).idle_timeout(SECOND).max_lifetime(HOUR).build();
        drop(future::for_each_n(0..4, 4, |_| pool.get()).await);
        sleep(HOUR / 2).await;
        assert_eq!((pool.counts().idle, database.opened()), (1, 4));
        sleep(HOUR).await;
        assert_eq!((pool.counts().idle, database.opened(), database.closed().len()), (1, 5, 4));
        drop(pool);
        wait_for_cleanup().await;
        assert_eq!(Dump::current().len(), 1);
    });
}

#[test]
fn refilling_backs_off_while_opening_fails_and_then_recovers() {
    on_virtual_time(|| async {
        let (database, is_up) = (Database::default(), Ref::new(false));
        let state = is_up.clone();
        let open = move |_| if state.get() { takes(MILLI) } else { fails_after(Duration::ZERO) };
        let pool = database.builder_with(4, open).min_idle(3).build();
        // Three at once, and then one at 0.1, 0.3 and 0.7 seconds.
        sleep(SECOND).await;
        assert_eq!(database.attempts(), 6);
        sleep(HOUR).await;
        assert!((120..135).contains(&database.attempts()), "{}", database.attempts());
        is_up.set(true);
        sleep(31 * SECOND).await;
        assert_eq!(pool.counts().idle, 3);
    });
}

#[test]
fn a_caller_does_not_wait_for_the_backoff() {
    on_virtual_time(|| async {
        let is_up = Ref::new(false);
        let state = is_up.clone();
        let open = move |_| if state.get() { takes(MILLI) } else { fails_after(Duration::ZERO) };
        let pool = Database::default().builder_with(1, open).min_idle(1).open_timeout(HOUR).build();
        sleep(HOUR).await;
        is_up.set(true);
        let start = now();
        assert_eq!((pool.get().await.unwrap().id, start.elapsed()), (1, MILLI));
    });
}

#[test]
fn limits_of_zero_do_not_make_the_pool_open_in_a_loop() {
    on_virtual_time(|| async {
        let database = Database::default();
        let _pool = database.builder(2).min_idle(1).idle_timeout(Duration::ZERO).build();
        sleep(SECOND).await;
        assert_eq!(database.opened(), 1);

        let database = Database::default();
        let _pool = database.builder(2).min_idle(1).max_lifetime(Duration::ZERO).build();
        sleep(SECOND).await;
        assert_eq!(database.opened(), 4);
    });
}

#[test]
fn a_pool_that_is_built_outside_any_runtime_fills_on_that_of_its_first_caller() {
    let (database, runtime) = (Database::default(), TestRuntime::new(0));
    let pool = database.builder_with(3, |_| takes(HOUR)).min_idle(2).build();
    assert_eq!(pool.counts().changing, 0);
    let used = pool.clone();
    runtime.block_on(async move { Ok::<_, ()>(used.try_get().is_none()) }).unwrap();
    runtime.advance(HOUR);
    assert_eq!(pool.counts().idle, 2);
}

#[test]
fn a_minimum_beyond_the_size_is_refused() {
    assert_panics("`min_idle`", || Database::default().builder(1).min_idle(2));
}
