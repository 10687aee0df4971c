//! The primitives that are left to tokio, in fibers on every host. They need no tokio runtime.

use std::sync::Arc;

use fibrant::sync::Latch;
use fibrant::{Effect, fork, future, sleep, yield_now};
use tokio::sync::{Barrier, Notify, OnceCell, RwLock};

use crate::support::{HOUR, Log, MILLI, on_every_host, on_virtual_time};

#[test]
fn notify_stores_a_permit_and_passes_on_one_that_an_interrupted_waiter_had() {
    on_virtual_time(|| async {
        let notify = Arc::new(Notify::new());
        notify.notify_one();
        notify.notified().await;

        let wait = || fork(Effect::<_>::from_future(Arc::clone(&notify).notified_owned()));
        let first = wait();
        sleep(MILLI).await;
        let second = wait();
        sleep(MILLI).await;
        first.handle().interrupt();
        notify.notify_one();
        let woken = usize::from(first.await.is_ok());
        assert_eq!(woken + usize::from(future::timeout(HOUR, second).await.is_some()), 1);
    });
}

#[test]
fn a_write_guard_is_held_until_the_cleanup_inside_it_has_ended() {
    on_every_host(|| async {
        let (lock, log, taken) = (Arc::new(RwLock::new(0)), Log::default(), Latch::new(1));
        let (written, signal, cleanup) =
            (Arc::clone(&lock), taken.clone(), log.note_later("undone"));
        let writer = fork(async move {
            let _guard = written.write().await;
            signal.count_down();
            Effect::<()>::never().ensuring(cleanup).await
        });
        taken.wait().await;
        writer.handle().interrupt();
        let _guard = lock.read().await;
        assert_eq!(log.take(), ["undone"]);
    });
}

#[test]
fn a_barrier_has_one_leader_in_each_round() {
    on_every_host(|| async {
        let barrier = Arc::new(Barrier::new(3));
        let leads = Effect::for_each_par(0..6, move |_| {
            let barrier = Arc::clone(&barrier);
            Effect::<_>::from_future(async move { barrier.wait().await.is_leader() })
        });
        assert_eq!(leads.await.unwrap().iter().filter(|leads| **leads).count(), 2);
    });
}

#[test]
fn a_once_cell_lets_the_next_caller_try_after_an_interruption() {
    on_every_host(|| async {
        let cell = OnceCell::new();
        assert_eq!(future::until(yield_now(), cell.get_or_init(std::future::pending)).await, None);
        assert_eq!(*cell.get_or_init(async || 7).await, 7);
    });
}
