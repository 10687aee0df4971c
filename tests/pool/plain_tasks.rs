//! Holders that are not in any fiber.

use std::future::pending;

use fibrant::{Effect, future};
use futures::executor::block_on;
use tokio::runtime::Builder;

use crate::database::{Connections, Database};
use crate::support::{HOUR, MILLI, SECOND, watchdog};

fn in_task<F: Future<Output = ()> + Send + 'static>(body: fn(Database, Connections) -> F) {
    watchdog(move || {
        for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
            let (tokio, database) = (builder.enable_time().build().unwrap(), Database::default());
            let pool = database.pool(1);
            tokio.block_on(tokio.spawn(body(database.clone(), pool.clone()))).unwrap();
            tokio.block_on(pool.close());
            database.assert_settled(1);
        }
    });
}

async fn time_a_query_out(pool: &Connections) {
    let mut connection = future::timeout(HOUR, pool.get()).await.unwrap().unwrap();
    assert!(future::timeout(MILLI, connection.query(pending::<()>())).await.is_none());
    fibrant::sleep(MILLI).await;
    drop(connection);
    assert_eq!(pool.get().await.unwrap().id, 2);
}

#[test]
fn a_borrowed_query_that_times_out_in_a_tokio_task_is_seen() {
    in_task(|_, pool| async move { time_a_query_out(&pool).await });
}

#[test]
fn a_borrowed_query_that_times_out_under_block_on_is_seen() {
    watchdog(|| block_on(time_a_query_out(&Database::default().pool(1))));
}

#[test]
fn a_timeout_is_seen_in_a_task_that_was_handed_the_resource() {
    in_task(|_, pool| async move {
        let mut connection = pool.get().await.unwrap();
        let user = async move { future::timeout(MILLI, connection.query(pending::<()>())).await };
        tokio::spawn(user).await.unwrap();
        assert_eq!(pool.get().await.unwrap().id, 2);
    });
}

#[test]
fn a_timeout_in_another_task_leaves_a_resource_sound() {
    in_task(|_, pool| async move {
        let mut connection = pool.get().await.unwrap();
        connection.query(tokio::spawn(future::timeout(MILLI, pending::<()>()))).await;
        drop(connection);
        assert_eq!(pool.get().await.unwrap().id, 1);
    });
}

#[test]
fn an_effect_that_tokio_times_out_is_seen() {
    in_task(|database, pool| async move {
        let mut connection = pool.get().await.unwrap();
        let query = async move { connection.query(pending::<()>()).await };
        tokio::time::timeout(MILLI, Effect::<_>::from_future(query)).await.unwrap_err();
        assert_eq!(pool.get().await.unwrap().id, 2);
        assert_eq!(database.closed(), [1]);
    });
}

#[test]
fn lifetimes_follow_a_paused_tokio_clock() {
    watchdog(|| {
        let tokio = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        tokio.block_on(async {
            let database = Database::default();
            let pool = database.builder(1).idle_timeout(HOUR).build();
            drop(pool.get().await);
            tokio::time::sleep(HOUR - SECOND).await;
            assert_eq!(database.closed(), []);
            tokio::time::sleep(2 * SECOND).await;
            assert_eq!(database.closed(), [1]);
        });
    });
}

#[test]
fn a_resource_that_was_opened_under_tokio_is_closed_under_tokio() {
    crate::support::watchdog(|| {
        let (closed, had_tokio) = std::sync::mpsc::channel();
        let close = move |()| {
            let closed = closed.clone();
            fibrant::Effect::sync(move || {
                _ = closed.send(tokio::runtime::Handle::try_current().is_ok())
            })
        };
        let pool = fibrant::Pool::new(1, || fibrant::Effect::<_>::succeed(()), close);
        let tokio = Builder::new_current_thread().build().unwrap();
        tokio.block_on(async { drop(pool.get().await) });
        drop(pool);
        assert_eq!(had_tokio.recv(), Ok(true));
    });
}
