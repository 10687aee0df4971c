//! Workloads that measure one operation each, in the form of those in `scheduling`.

use std::time::Duration;

use futures::poll;

use crate::peers::{Host, Peer, Receiver, Sender};
use crate::scheduling::{sum, sum_below};

const HOUR: Duration = Duration::from_secs(3600);

pub async fn channel<P: Peer, const CAPACITY: usize>(peer: P) -> u64 {
    let items = 100_000;
    let (outbox, mut inbox) = P::bounded(CAPACITY);
    peer.detach(async move {
        for item in 0..items {
            outbox.put(item).await;
        }
    });
    let mut total = 0;
    while let Some(item) = inbox.take().await {
        total += item;
    }
    assert_eq!(total, sum_below(items));
    items
}

/// A hundred fibers share four permits, and yield while they hold one.
pub async fn semaphore<P: Peer>(peer: P) -> u64 {
    let (permits, rounds) = (P::semaphore(4), 500);
    let user = |permits| async move {
        for _ in 0..rounds {
            let _permit = P::acquire(&permits).await;
            futures_lite::future::yield_now().await;
        }
        rounds
    };
    let total = sum((0..100).map(|_| peer.spawn(user(permits.clone()))).collect()).await;
    assert_eq!(total, 100 * rounds);
    total
}

pub fn spawn_from_outside(host: &impl Host) -> u64 {
    let fibers = 50_000;
    let tasks = (0..fibers).map(|n| host.submit(async move { n })).collect();
    assert_eq!(futures_lite::future::block_on(sum(tasks)), sum_below(fibers));
    fibers
}

/// Each callback goes to another fiber, which calls it.
pub async fn callback<P: Peer>(peer: P) -> u64 {
    let (trips, mut total) = (50_000, 0);
    let (requests, mut inbox) = P::unbounded();
    peer.detach(async move {
        while let Some((callback, value)) = inbox.take().await {
            P::call_back(callback, value);
        }
    });
    for value in 0..trips {
        let requests = requests.clone();
        total += P::wait_for_callback(move |callback| requests.put_now((callback, value))).await;
    }
    assert_eq!(total, sum_below(trips));
    trips
}

pub async fn fork_interrupt<P: Peer>(peer: P) -> u64 {
    for _ in 0..50_000 {
        assert!(peer.spawn_and_stop().await);
    }
    50_000
}

pub async fn race<P: Peer>(peer: P) -> u64 {
    for value in 0..20_000 {
        assert_eq!(peer.race_with_never(value).await, value);
    }
    20_000
}

/// The body yields once.
pub async fn timeout<P: Peer>(_: P) -> u64 {
    for value in 0..50_000 {
        let body = async move {
            P::yield_now().await;
            value
        };
        assert_eq!(P::timeout(HOUR, body).await, Some(value));
    }
    50_000
}

/// The body waits for another fiber's answer.
pub async fn timed_request<P: Peer>(peer: P) -> u64 {
    let (requests, mut inbox) = P::unbounded();
    peer.detach(async move {
        while let Some((reply, value)) = inbox.take().await {
            assert!(futures::channel::oneshot::Sender::send(reply, value).is_ok());
        }
    });
    for value in 0..50_000 {
        let (reply, answer) = futures::channel::oneshot::channel();
        requests.put_now((reply, value));
        assert_eq!(P::timeout(HOUR, answer).await, Some(Ok(value)));
    }
    50_000
}

/// Sets every timer, then cancels every one.
pub async fn timers<P: Peer>(_: P) -> u64 {
    let mut sleeps = Vec::new();
    for n in 0..100_000 {
        let mut sleep = Box::pin(P::sleep(HOUR + Duration::from_millis(n * 7919 % 100_000)));
        assert!(poll!(&mut sleep).is_pending());
        sleeps.push(sleep);
        if n % 100 == 0 {
            futures_lite::future::yield_now().await;
        }
    }
    sleeps.len() as u64
}

/// Sixteen fibers that each send to themselves, and so yield only when their budget is spent.
pub async fn always_ready<P: Peer>(peer: P) -> u64 {
    let (fibers, items) = (16, 20_000);
    let fiber = || async move {
        let (outbox, mut inbox) = P::bounded(1);
        for item in 0..items {
            outbox.put(item).await;
            assert_eq!(inbox.take().await, Some(item));
        }
        items
    };
    sum((0..fibers).map(|_| peer.spawn(fiber())).collect()).await
}
