//! An awaited join is stopped and moved as any effect is.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::task::Poll;

use fibrant::sync::{Latch, Mutex};
use fibrant::{Effect, FiberHandle, FiberRef, fork, future, sleep};
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, poll};

use crate::parts::*;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time};

#[test]
fn one_in_a_borrowing_future_behind_another_waker_hears_of_an_interruption() {
    on_every_host(|| async {
        let (log, lock) = (Log::default(), Arc::new(Mutex::new(())));
        let (seen, needed) = (log.clone(), Arc::clone(&lock));
        interrupt_waiting(&log, async move {
            let child = fork(Effect::<()>::never());
            let holder = future::timeout(HOUR, async {
                let _guard = lock.lock().await;
                child.join().await
            });
            let cleaner = hang(&seen).ensuring(plain(async move { drop(needed.lock().await) }));
            let both = [holder.map(drop).boxed(), cleaner.into_future().map(drop).boxed()];
            FuturesUnordered::from_iter(both).next().await;
        })
        .await;
    });
}

#[test]
fn each_value_that_arrives_with_an_interruption_can_still_get_a_finalizer() {
    const JOINS: usize = 12;
    on_virtual_time(|| async {
        let (log, go) = (Log::default(), Latch::new(1));
        let child = |_| {
            let go = go.clone();
            fork(plain(async move { go.wait().await }))
        };
        let children = Vec::from_iter((0..JOINS).map(child));
        let seen = log.clone();
        let parent = fork(plain(async move {
            let mut all = join_all(children.into_iter().map(|child| {
                let work = Effect::<()>::never().ensuring(seen.note_later("released"));
                async move {
                    child.join().await?;
                    work.await
                }
            }));
            assert!(poll!(&mut all).is_pending());
            go.count_down();
            // When they are next polled, the joins find their values and the request together.
            let this = FiberHandle::current().unwrap();
            poll_fn(|_| if this.is_interrupted() { Poll::Ready(()) } else { Poll::Pending }).await;
            all.await;
        }));
        sleep(SECOND).await;
        assert!(parent.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["released"; JOINS]);
    });
}

#[test]
fn one_that_has_left_its_block_for_a_tokio_task_ends_that_task_with_the_reason() {
    in_tokio_tasks(|| async {
        let hand_over = plain(async {
            let mut join = fork(plain(pending::<()>())).join().into_future();
            assert!(poll!(&mut join).is_pending());
            [join]
        });
        let Ok([join]) = hand_over.await;
        let reason = tokio::spawn(join).await.unwrap_err().to_string();
        assert!(reason.contains("the block that polled it last"), "{reason}");
    });
}

#[test]
fn one_that_waits_merges_refs_and_gives_way_to_a_timeout() {
    on_virtual_time(|| async {
        let seen = FiberRef::new(0);
        let writer = |value: u32, after| {
            let seen = seen.clone();
            fork(async move {
                sleep(after).await;
                seen.set(value);
                Ok::<_, Infallible>(value)
            })
        };
        assert_eq!(writer(1, SECOND).join().await, Ok(1));
        let late = writer(2, HOUR);
        assert_eq!(future::timeout(SECOND, late.join().into_future()).await, None);
        assert_eq!(seen.get(), 1);
    });
}
