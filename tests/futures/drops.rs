//! Once the drop of a running effect has returned, nothing in it takes anything more.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;

use fibrant::channel::{self, Receiver};
use fibrant::stream::{EffectStreamExt, from_producer};
use fibrant::sync::{Latch, Mutex, Semaphore};
use fibrant::{Effect, future, wait_for_cleanup};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, join};

use crate::parts::*;
use crate::support::polling::waiters;
use crate::support::{HOUR, Log, yield_times};

type Shape = fn(Effect<()>) -> Effect<()>;

fn slow_to_stop() -> Effect<()> {
    Effect::never().ensuring(plain(yield_times(5)))
}

/// Ways to put a wait inside an effect.
const SHAPES: [(&str, Shape); 9] = [
    ("bare", |wait| wait),
    ("finalized", |wait| wait.ensuring(plain(yield_times(5)))),
    ("nested", |wait| (0..3).fold(wait, |inner, _| Effect::new(async { inner.await }))),
    ("timed", |wait| wait.timeout(HOUR).map(drop)),
    ("until", |wait| wait.until(pending::<()>()).map(drop)),
    ("branch of a branch", |wait| wait.race(slow_to_stop()).zip_par(slow_to_stop()).map(drop)),
    ("disconnected", |wait| wait.disconnect()),
    ("disconnected in a branch", |wait| wait.disconnect().race(Effect::never())),
    ("borrowed", |wait| plain(async { _ = future::ensuring(wait, yield_times(5)).await })),
];

#[test]
fn a_lost_receive_leaves_its_queue_and_keeps_the_order_in_any_shape() {
    anywhere(|| async {
        for (name, shape) in SHAPES {
            let (tx, rx) = channel::unbounded();
            lose(shape(rx.recv_effect().map(drop)), || waiters(&rx) == 1).await;
            assert_eq!(waiters(&rx), 0, "{name}");
            (1..=2).for_each(|item| tx.try_send(item).unwrap());
            assert_eq!([rx.try_recv(), rx.try_recv()], [Ok(1), Ok(2)], "{name}");
        }
        wait_for_cleanup().await;
    });
}

#[test]
fn a_lost_lock_or_acquire_holds_nobody_up_in_any_shape() {
    anywhere(|| async {
        for (name, shape) in SHAPES {
            let (lock, permits) = (Arc::new(Mutex::new(())), Semaphore::new(1));
            let held = (lock.lock().await, permits.acquire(1).await);
            lose(shape(lock.lock_effect().map(drop)), || waiters(&lock) == 1).await;
            lose(shape(permits.acquire_effect(1).map(drop)), || waiters(&permits) == 1).await;
            drop(held);
            assert!(lock.try_lock().is_some() && permits.try_acquire(1).is_some(), "{name}");
        }
        wait_for_cleanup().await;
    });
}

#[test]
fn a_plain_receive_beside_a_finalizer_takes_nothing() {
    let in_a_join = |rx: Receiver<u32>| {
        plain(async move { _ = join!(rx.recv(), slow_to_stop().into_future()) })
    };
    let in_a_set = |rx: Receiver<u32>| {
        plain(async move {
            let mut set = FuturesUnordered::from_iter([rx.recv()]);
            _ = join!(set.next(), slow_to_stop().into_future());
        })
    };
    for shape in [in_a_join, in_a_set] {
        crate::support::on_every_host(move || async move {
            let (tx, rx) = channel::unbounded();
            lose(shape(rx.clone()), || waiters(&rx) == 1).await;
            (1..=3).for_each(|item| tx.try_send(item).unwrap());
            assert_eq!(rx.try_recv(), Ok(1));
            wait_for_cleanup().await;
            assert_eq!([rx.try_recv(), rx.try_recv()], [Ok(2), Ok(3)]);
        });
    }
}

#[test]
fn a_foreign_wait_is_dropped_at_once_if_nothing_beside_it_has_cleanup() {
    anywhere(|| async {
        let (log, lock) = (Log::default(), Arc::new(tokio::sync::Mutex::new(())));
        let (held, contender, note) = (lock.lock().await, Arc::clone(&lock), log.clone());
        let inner = plain(async move {
            note.push("waiting");
            _ = join!(contender.lock(), Effect::<()>::never().timeout(HOUR).into_future());
        });
        lose(Effect::new(async { inner.await }), || log.has("waiting")).await;
        drop(held);
        assert!(lock.try_lock().is_ok());
        wait_for_cleanup().await;
    });
}

#[test]
fn a_masked_receive_in_a_dropped_effect_still_gets_its_item() {
    anywhere(|| async {
        let (log, (tx, rx)) = (Log::default(), channel::unbounded::<&str>());
        let note = log.clone();
        let masked = rx.recv_effect::<Infallible>().map(move |item| note.push(item.unwrap()));
        lose(masked.uninterruptible().race(Effect::never()), || waiters(&rx) == 1).await;
        tx.try_send("item").unwrap();
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["item"]);
    });
}

#[test]
fn a_channel_keeps_its_order_through_thousands_of_lost_selects() {
    anywhere(|| async {
        let (tx, rx) = channel::bounded(2);
        let producer = fibrant::spawn(plain(async move {
            for item in 0..1000 {
                tx.send(item).await.unwrap();
            }
        }));
        let mut expected = 0..1000;
        loop {
            let next = rx.recv_effect::<Infallible>();
            tokio::select! {
                item = Effect::new(async { next.await }) => match item {
                    Ok(None) => break,
                    item => assert_eq!(item, Ok(expected.next())),
                },
                () = yield_times(1) => {}
            }
        }
        assert_eq!((expected.next(), producer.await), (None, Ok(())));
    });
}

#[test]
fn wait_for_cleanup_covers_all_that_a_drop_set_going() {
    let shapes: [Shape; 5] = [
        |work| work.disconnect(),
        |work| work.disconnect().disconnect().race(Effect::never()),
        |work| Effect::scoped(|_| work.disconnect().fork().zip(Effect::<()>::never())).map(drop),
        |work| from_producer::<(), _, _>(1, |_| work.disconnect()).run_collect().map(drop),
        |work| plain(async { _ = future::timeout(HOUR, work.disconnect()).await }),
    ];
    for shape in shapes {
        let body = move || async move {
            let log = Log::default();
            let work =
                hang(&log).ensuring(plain(yield_times(50)).zip(log.note("flushed")).map(drop));
            lose(shape(work), || log.has("waiting")).await;
            wait_for_cleanup().await;
            assert_eq!(log.take(), ["waiting", "flushed"]);
        };
        crate::support::on_every_host(body);
        crate::support::watchdog(move || futures::executor::block_on(body()));
    }
}

#[test]
fn a_disconnected_finalizer_that_waits_for_cleanup_does_not_wait_for_itself() {
    anywhere(|| async {
        let (log, done) = (Log::default(), Latch::new(1));
        let cleanup = plain(async { wait_for_cleanup().await }).zip(done.count_down_effect());
        lose(hang(&log).ensuring(cleanup.map(drop)).disconnect(), || log.has("waiting")).await;
        done.wait().await;
    });
}

#[test]
fn the_stream_of_a_dropped_effect_ends_before_the_finalizer_around_it() {
    anywhere(|| async {
        let log = Log::default();
        let source = hang(&log).ensuring(log.note_later("source"));
        let items = from_producer::<(), _, _>(1, |_| source).run_collect();
        lose(items.ensuring(log.note("outer")), || log.has("waiting")).await;
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["waiting", "source", "outer"]);
    });
}

#[test]
fn the_input_of_a_stopped_pipeline_leaves_a_lock_to_the_cleanup_of_its_items() {
    anywhere(|| async {
        let (log, lock) = (Log::default(), Arc::new(Mutex::new(())));
        let (input_lock, input_log, inner) = (lock.clone(), log.clone(), log.clone());
        let input = futures::stream::iter(0..2).then(move |item| {
            let (lock, log) = (input_lock.clone(), input_log.clone());
            async move {
                if item == 1 {
                    log.wait_for("waiting").await;
                    let mut locking = std::pin::pin!(lock.lock());
                    assert!(futures::poll!(&mut locking).is_pending());
                    log.push("queued");
                    drop(locking.await);
                }
            }
        });
        let mut items = Box::pin(input.map_par(2, move |()| {
            let (held, wanted, log, done) =
                (lock.clone(), lock.clone(), inner.clone(), inner.clone());
            let work = plain(async move {
                let _held = held.lock().await;
                hang_plainly::<()>(&log).await
            });
            work.ensuring(plain(async move { _ = (wanted.lock().await, done.push("cleaned")) }))
        }));
        lose(items.next(), || log.has("queued")).await;
        drop(items);
        log.wait_for("cleaned").await;
    });
}
