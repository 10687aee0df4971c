//! Many waits in one fiber, and its yield budget.

use std::future::poll_fn;
use std::task::Poll;

use fibrant::select::select;
use fibrant::sync::{Hub, Latch, Mutex, Promise, Semaphore, Watch};
use fibrant::{channel, fork};
use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, StreamExt};

use crate::support::{on_every_host, watchdog, yield_times};

/// More than the default budget.
const WAITS: usize = 2500;

/// Polls every unfinished future in order on each wake, as `join!` does.
async fn join_in_order(mut futures: Vec<BoxFuture<'_, ()>>) {
    poll_fn(|cx| {
        futures.retain_mut(|future| future.poll_unpin(cx).is_pending());
        if futures.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

#[test]
fn a_join_of_more_idle_waits_than_the_budget_reaches_its_last_branch() {
    on_every_host(|| async {
        let ((tx, rx), (full_tx, full_rx)) = (channel::rendezvous::<()>(), channel::rendezvous());
        let (latch, promise) = (Latch::new(1), Promise::<()>::new());
        let semaphore = Semaphore::new(1);
        let held = semaphore.acquire(1).await;
        let idle = (0..WAITS).map(|n| match n % 7 {
            0 => rx.recv().map(drop).boxed(),
            1 => full_tx.send(()).map(drop).boxed(),
            2 => latch.wait().boxed(),
            3 => promise.wait().map(drop).boxed(),
            4 => rx.clone().into_future().map(drop).boxed(),
            5 => select((rx.recv(), latch.wait())).map(drop).boxed(),
            _ => semaphore.acquire(1).map(drop).boxed(),
        });
        let release = async {
            // It needs budget of its own to get any further.
            semaphore.acquire(0).map(drop).await;
            drop((tx, full_rx, held));
            latch.count_down();
            promise.succeed(()).unwrap();
        };
        join_in_order(idle.chain([release.boxed()]).collect()).await;
        assert!(latch.is_open() && semaphore.available() == 1);
    });
}

#[test]
fn idle_waits_spend_no_budget_however_often_they_are_polled() {
    on_every_host(|| async {
        // Whether a starved branch is let through depends on its position, so try a few.
        for waits in [WAITS, WAITS + 50, WAITS + 100] {
            let (tx, rx) = channel::bounded::<()>(1);
            let idle = (0..waits).map(|_| rx.clone().into_future().map(drop).boxed());
            let last = async move { tx.send(()).await.unwrap() };
            join_in_order(idle.chain([last.boxed()]).collect()).await;
            assert!(rx.is_closed() && rx.is_empty());
        }
    });
}

#[test]
fn join_all_of_more_receives_than_the_budget_gets_every_item() {
    on_every_host(|| async {
        let (tx, rx) = channel::rendezvous();
        let receives = join_all((0..WAITS).map(|_| rx.recv()));
        let sends = join_all((0..WAITS).map(|n| tx.send(n)));
        let (received, _) = futures::join!(receives, sends);
        let mut received: Vec<_> = received.into_iter().flatten().collect();
        received.sort_unstable();
        assert_eq!(received, Vec::from_iter(0..WAITS));
    });
}

#[test]
fn endless_loops_of_locks_publishes_and_closed_channels_can_be_interrupted() {
    on_every_host(|| async {
        for kind in 0..5 {
            let looping = fork(fibrant::Effect::<()>::from_future(async move {
                let (mutex, hub, (tx, mut rx)) = (Mutex::new(()), Hub::new(1), channel::bounded(1));
                tx.close();
                loop {
                    match kind {
                        0 => drop(mutex.lock().await),
                        1 => _ = hub.publish(()).await,
                        2 => _ = tx.send(()).await,
                        3 => _ = rx.next().await,
                        _ => _ = rx.recv_many(&mut Vec::new(), 1).await,
                    }
                }
            }));
            yield_times(2).await;
            assert!(looping.interrupt().await.unwrap_err().is_interrupted_only());
        }
    });
}

#[test]
fn a_plain_thread_has_no_budget_to_run_out_of() {
    watchdog(|| {
        let (tx, rx) = channel::bounded(8);
        std::thread::spawn(move || (0..WAITS).try_for_each(|n| tx.send_blocking(n)));
        let mut received = Vec::new();
        while rx.recv_many_blocking(&mut received, 3) > 0 {}
        assert_eq!(received, Vec::from_iter(0..WAITS));
    });
}

#[test]
fn a_busy_sibling_starves_no_wait() {
    on_every_host(|| async {
        let (open, done) = (Latch::new(0), Latch::new(1));
        let busy = async {
            while !done.is_open() {
                open.wait().await;
            }
        };
        let waits = async {
            let ((tx, mut rx), watch) = (channel::unbounded(), Watch::new(()));
            tx.send(()).await.unwrap();
            tx.reserve().await.unwrap().send(());
            select(tx.send(())).await.unwrap();
            assert_eq!((rx.recv().await, rx.next().await), (Some(()), Some(())));
            assert_eq!(rx.recv_many(&mut Vec::new(), 1).await, 1);
            drop((rx, Mutex::new(()).lock().await, Semaphore::new(1).acquire(1).await));
            tx.closed().await;
            Hub::new(1).publish(()).await.unwrap();
            watch.subscribe().wait_for(|()| true).await;
            open.wait().await;
            done.count_down();
        };
        join_in_order(vec![busy.boxed(), waits.boxed()]).await;
    });
}
