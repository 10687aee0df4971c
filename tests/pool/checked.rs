//! Many users at once, under every schedule and interruption that the checker tries.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fibrant::sync::Ref;
use fibrant::testing::Checker;
use fibrant::{Effect, Pool, PoolError, Task, future, sleep, yield_now};

use crate::database::{Connections, Database};
use crate::support::{HOUR, MILLI, on_every_host, watchdog};

const SIZE: usize = 2;

fn pool(database: &Database, resets: bool) -> Connections {
    let builder = database.builder(SIZE).idle_timeout(MILLI).max_lifetime(3 * MILLI);
    let builder = builder.check(|connection| {
        Box::pin(async {
            connection.query(yield_now()).await;
            connection.id % 3 != 0
        })
    });
    if !resets {
        return builder.build();
    }
    let builder = builder.reset(|connection| {
        Box::pin(async {
            yield_now().await;
            connection.is_in_query = false;
            connection.id % 2 != 0
        })
    });
    builder.build()
}

async fn user(pool: Connections, number: usize) {
    match number % 5 {
        0 => pool.get().await.unwrap().query(yield_now()).await,
        1 => {
            let mut connection = pool.get().await.unwrap();
            future::until(yield_now(), connection.query(sleep(MILLI))).await;
        }
        2 => pool.get().await.unwrap().discard(),
        3 => {
            let mut get = Box::pin(pool.get());
            drop(futures::poll!(&mut get));
            yield_now().await;
        }
        _ => {
            sleep(MILLI).await;
            pool.get().await.unwrap().query(sleep(MILLI)).await;
        }
    }
}

fn crowd(database: &Database, users: usize, resets: bool) -> Effect<Vec<()>> {
    let pool = pool(database, resets);
    let closer = pool.clone();
    Effect::for_each_par_n(0..users, 8, move |n| Effect::from_future(user(pool.clone(), n)))
        .ensuring(Effect::from_future(async move { closer.close().await }))
}

#[test]
fn the_limit_holds_and_all_is_closed_once_whatever_is_interrupted() {
    watchdog(|| {
        for resets in [false, true] {
            let latest = Arc::new(Mutex::new(Database::default()));
            let current = Arc::clone(&latest);
            let task = Task::new(move || {
                let database = Database::default();
                *current.lock().unwrap() = database.clone();
                crowd(&database, 7, resets)
            });
            let is_settled = |_: &_| {
                latest.lock().unwrap().assert_settled(SIZE);
                true
            };
            Checker::new().seeds(0..30).schedules(&task).unwrap();
            Checker::new().seeds(0..1).interruptions(&task, is_settled).unwrap();
        }
    });
}

#[test]
fn the_limit_holds_and_all_is_closed_once_under_load() {
    on_every_host(|| async {
        for resets in [false, true] {
            let database = Database::default();
            crowd(&database, 150, resets).await.unwrap();
            database.assert_settled(SIZE);
        }
    });
}

/// With and without an `open_timeout` and a `min_idle`, and with openings that sometimes fail.
fn crowd_with_own_openings(database: &Database, users: usize, variant: usize) -> Effect<Vec<()>> {
    let (opener, closer, attempts) = (database.clone(), database.clone(), Ref::new(0));
    let open = move || match attempts.update(|n| std::mem::replace(n, *n + 1)) % 4 {
        1 => Effect::fail("down".to_owned()),
        _ => opener.open(),
    };
    let builder = Pool::builder(SIZE, open, move |it| closer.close(it)).min_idle(variant % 2);
    let builder = builder.idle_timeout(MILLI).max_lifetime(3 * MILLI);
    let builder = builder.check(|connection| Box::pin(async { connection.id % 3 != 0 }));
    let builder = if variant > 1 { builder.open_timeout(HOUR) } else { builder };
    Effect::suspend(move || {
        let pool = builder.build();
        let closer = pool.clone();
        let user = move |number: usize| {
            let pool = pool.clone();
            Effect::from_future(async move {
                let patience = if number.is_multiple_of(3) { Duration::ZERO } else { HOUR };
                match future::timeout(patience, pool.get()).await {
                    Some(Ok(connection)) if number % 4 == 1 => connection.discard(),
                    Some(Ok(mut connection)) => connection.query(sleep(MILLI)).await,
                    Some(Err(error)) => assert_eq!(error, PoolError::Open("down".to_owned())),
                    None => assert!(patience.is_zero()),
                }
                drop(pool.try_get());
            })
        };
        Effect::for_each_par_n(0..users, 8, user)
            .ensuring(Effect::from_future(async move { closer.close().await }))
    })
}

#[test]
fn the_limit_holds_for_the_pools_own_openings_whatever_is_interrupted() {
    watchdog(|| {
        for variant in 1..4 {
            let latest = Ref::new(Database::default());
            let current = latest.clone();
            let task = Task::new(move || {
                current.set(Database::default());
                crowd_with_own_openings(&current.get(), 6, variant)
            });
            let is_settled = |_: &_| {
                latest.get().assert_settled(SIZE);
                true
            };
            Checker::new().seeds(0..30).schedules(&task).unwrap();
            Checker::new().seeds(0..1).interruptions(&task, is_settled).unwrap();
        }
    });
}

#[test]
fn the_limit_holds_for_the_pools_own_openings_under_load() {
    on_every_host(|| async {
        for variant in 1..4 {
            let database = Database::default();
            crowd_with_own_openings(&database, 100, variant).await.unwrap();
            database.assert_settled(SIZE);
        }
    });
}
