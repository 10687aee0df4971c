//! Pools with an `open_timeout`.

use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Dump, Effect, FiberRef, Pool, PoolError, fork, future, now, sleep};

use crate::database::{Database, fails_after, takes};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, MILLI, SECOND, on_every_host, on_virtual_time};

#[test]
fn an_opening_goes_on_when_its_caller_leaves() {
    on_virtual_time(|| async {
        let database = Database::default();
        let pool = database.builder_with(4, |_| takes(300 * MILLI)).open_timeout(SECOND).build();
        let mut served = 0;
        for _ in 0..50 {
            served += usize::from(future::timeout(200 * MILLI, pool.get()).await.is_some());
        }
        assert_eq!((served, database.attempts()), (49, 1));
    });
}

#[test]
fn a_waiter_takes_whichever_resource_is_free_first() {
    on_virtual_time(|| async {
        let database = Database::default();
        let slow_second = |attempt| takes(if attempt == 0 { MILLI } else { 30 * SECOND });
        let pool = database.builder_with(2, slow_second).open_timeout(HOUR).build();
        let held = pool.get().await.unwrap();
        fork(Effect::<_>::sync(|| drop(held)).delay(SECOND));
        let start = now();
        assert_eq!((pool.get().await.unwrap().id, start.elapsed()), (1, SECOND));
        sleep(HOUR).await;
        assert_eq!(pool.counts().idle, 2);
    });
}

#[test]
fn waiters_are_served_in_order_whichever_opening_ends_first() {
    on_virtual_time(|| async {
        let database = Database::default();
        let builder = database.builder_with(3, |attempt| takes(SECOND * (9 - attempt as u32)));
        let pool = builder.open_timeout(HOUR).build();
        let callers = future::for_each_n(0..3, 3, async |number| {
            sleep(MILLI * number).await;
            pool.get().await
        });
        assert_eq!(Vec::from_iter(callers.await.unwrap().iter().map(|it| it.id)), [1, 2, 3]);
        assert_eq!(database.attempts(), 3);
    });
}

#[test]
fn an_opening_that_takes_too_long_is_interrupted_and_frees_its_place() {
    on_virtual_time(|| async {
        let database = Database::default();
        let log = database.log.clone();
        let hangs_once = move |attempt| match attempt {
            0 => Effect::never().ensuring(log.note_later("gave up")),
            _ => takes(MILLI),
        };
        let pool = database.builder_with(1, hangs_once).open_timeout(SECOND).build();
        let start = now();
        assert_eq!(pool.get().await.unwrap_err(), PoolError::OpenTimedOut);
        assert_eq!((start.elapsed(), database.log.take()), (SECOND, vec!["gave up".to_owned()]));
        assert_eq!(pool.get().await.unwrap().id, 1);
    });
}

#[test]
fn while_opening_fails_every_waiter_gets_an_error() {
    on_virtual_time(|| async {
        let pool = Database::default().builder_with(2, |_| fails_after(10 * MILLI));
        let pool = pool.open_timeout(SECOND).build();
        // The first two leave, so the others find openings under way that are out of step.
        let callers = future::for_each_n(0..8, 8, async |number| {
            sleep(3 * MILLI * number).await;
            let patience = if number < 2 { 4 * MILLI } else { SECOND };
            Ok::<_, ()>(future::timeout(patience, pool.get()).await.map(Result::unwrap_err))
        });
        let errors = callers.await.unwrap();
        assert_eq!(errors[2..], vec![Some(PoolError::Open("down".to_owned())); 6]);
        assert_eq!((pool.counts().waiting, pool.counts().idle), (0, 0));
    });
}

#[test]
fn a_caller_does_not_get_the_error_of_an_opening_that_began_before_it_came() {
    on_virtual_time(|| async {
        for pause in [MILLI, HOUR] {
            let fails_once =
                |attempt| if attempt == 0 { fails_after(SECOND) } else { takes(MILLI) };
            let pool = Database::default().builder_with(1, fails_once).open_timeout(HOUR).build();
            assert!(future::timeout(MILLI, pool.get()).await.is_none());
            sleep(pause).await;
            assert_eq!(pool.get().await.unwrap().id, 1);
        }
    });
}

#[test]
fn a_panic_in_an_opening_reaches_its_caller_or_else_the_hook() {
    let database = Database::default();
    let dies_twice = |attempt| match attempt {
        0 | 1 => Effect::die("no driver").delay(SECOND),
        _ => takes(MILLI),
    };
    let pool = database.builder_with(1, dies_twice).open_timeout(HOUR).build();
    let runtime = TestRuntime::new(0);
    let get = |patience| {
        let pool = pool.clone();
        runtime.block_on(
            Effect::new(async move { pool.get().await.map(|it| it.id) }).timeout(patience),
        )
    };
    assert_eq!(get(HOUR).unwrap_err().defect().unwrap().message(), "no driver");
    assert_eq!(get(MILLI), Ok(None));
    runtime.advance(SECOND);
    assert_eq!(runtime.take_unobserved().len(), 1);
    assert_eq!(get(HOUR), Ok(Some(1)));
}

#[test]
fn a_new_resource_is_lent_with_no_check_and_whatever_its_limits() {
    on_every_host(|| async {
        let database = Database::default();
        let builder = database.builder(1).open_timeout(HOUR).check(|_| Box::pin(async { false }));
        let pool = builder.max_lifetime(Duration::ZERO).build();
        assert_eq!(pool.get().await.unwrap().id, 1);
        assert_eq!(pool.get().await.unwrap().id, 2);
        pool.close().await;
        database.assert_settled(1);
    });
}

#[test]
fn close_interrupts_the_openings_and_waits_for_their_cleanup() {
    on_virtual_time(|| async {
        let database = Database::default();
        let log = database.log.clone();
        let hangs = move |_| Effect::never().ensuring(log.note("gave up").delay(SECOND));
        let pool = database.builder_with(1, hangs).open_timeout(HOUR).build();
        let getter = pool.clone();
        let waiter = fork(async move { Ok::<_, ()>(getter.get().await.err()) });
        sleep(MILLI).await;
        let start = now();
        pool.close().await;
        assert_eq!((start.elapsed(), database.log.take()), (SECOND, vec!["gave up".to_owned()]));
        assert_eq!(waiter.await, Ok(Some(PoolError::Closed)));
        assert_eq!(Dump::current().len(), 1);
    });
}

#[test]
fn an_opening_has_the_overrides_of_the_caller_that_set_it_off() {
    on_every_host(|| async {
        let tenant = FiberRef::new("nobody");
        let seen = tenant.clone();
        let pool = Pool::builder(1, move || Effect::<_>::succeed(seen.get()), |_| Effect::unit());
        let pool = pool.open_timeout(HOUR).build();
        let opened = tenant.locally("ada", async move { pool.get().await.map(|it| *it) });
        assert_eq!(opened.await, Ok("ada"));
    });
}

#[test]
fn an_open_timeout_of_zero_is_refused() {
    assert_panics("`open_timeout`", || Database::default().builder(1).open_timeout(Duration::ZERO));
}
