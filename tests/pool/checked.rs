//! Many users at once, under every schedule and interruption that the checker tries.

use std::sync::{Arc, Mutex};

use fibrant::testing::Checker;
use fibrant::{Effect, Task, future, sleep, yield_now};

use crate::database::{Connections, Database};
use crate::support::{MILLI, on_every_host, watchdog};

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
