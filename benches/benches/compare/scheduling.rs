//! The eight workloads that measure the scheduler. Each checks its result, and gives
//! the number of operations.

use crate::peers::{Item, Peer, Receiver, Sender};

pub async fn sum(tasks: Vec<impl Future<Output = u64> + Item>) -> u64 {
    let mut total = 0;
    for task in tasks {
        total += task.await;
    }
    total
}

pub fn sum_below(count: u64) -> u64 {
    count * (count - 1) / 2
}

pub async fn pingpong<P: Peer>(peer: P) -> u64 {
    let trips = 120_000;
    let ((ping, mut pinged), (pong, mut ponged)) = (P::unbounded(), P::unbounded());
    let partner = peer.spawn(async move {
        while let Some(ball) = pinged.take().await {
            pong.put(ball + 1).await;
        }
    });
    let mut ball = 0;
    for _ in 0..trips {
        ping.put(ball).await;
        ball = ponged.take().await.unwrap();
    }
    drop(ping);
    partner.await;
    assert_eq!(ball, trips);
    trips
}

pub async fn ring<P: Peer>(peer: P, fibers: u64) -> u64 {
    let laps = 20;
    let (start, mut end) = P::unbounded();
    for _ in 0..fibers {
        let (next, behind) = P::unbounded();
        let mut inbox = std::mem::replace(&mut end, behind);
        peer.detach(async move {
            while let Some(token) = inbox.take().await {
                next.put(token + 1).await;
            }
        });
    }
    let mut token = 0;
    for _ in 0..laps {
        start.put(token).await;
        token = end.take().await.unwrap();
    }
    drop(start);
    assert_eq!((token, end.take().await), (fibers * laps, None));
    token
}

pub async fn big<P: Peer>(peer: P) -> u64 {
    enum Message {
        Ping(usize),
        Pong,
    }
    let fibers = 500;
    let (everyone, inboxes): (Vec<_>, Vec<_>) = (0..fibers).map(|_| P::unbounded()).unzip();
    let everyone = std::sync::Arc::new(everyone);
    let members = inboxes.into_iter().enumerate().map(|(me, mut inbox)| {
        let everyone = std::sync::Arc::clone(&everyone);
        peer.spawn(async move {
            for other in (0..fibers).filter(|other| *other != me) {
                everyone[other].put(Message::Ping(me)).await;
            }
            let mut pongs = 0;
            for _ in 0..2 * (fibers - 1) {
                match inbox.take().await.unwrap() {
                    Message::Ping(sender) => _ = everyone[sender].put(Message::Pong).await,
                    Message::Pong => pongs += 1,
                }
            }
            pongs
        })
    });
    let pongs = sum(members.collect()).await;
    assert_eq!(pongs as usize, fibers * (fibers - 1));
    2 * pongs
}

pub async fn bang<P: Peer>(peer: P) -> u64 {
    let (senders, each) = (5000, 10);
    let (outbox, mut inbox) = P::unbounded();
    for _ in 0..senders {
        let outbox = outbox.clone();
        peer.detach(async move {
            for message in 0..each {
                outbox.put(message).await;
            }
        });
    }
    drop(outbox);
    let mut total = 0;
    while let Some(message) = inbox.take().await {
        total += message;
    }
    assert_eq!(total, senders * sum_below(each));
    senders * each
}

pub async fn spawn<P: Peer>(peer: P, fibers: u64) -> u64 {
    let total = sum((0..fibers).map(|n| peer.spawn(async move { n })).collect()).await;
    assert_eq!(total, sum_below(fibers));
    fibers
}

pub async fn fork_join<P: Peer>(peer: P) -> u64 {
    let (rounds, mut count) = (50_000, 0);
    for _ in 0..rounds {
        count = peer.spawn(async move { count + 1 }).await;
    }
    assert_eq!(count, rounds);
    rounds
}

pub async fn yields<P: Peer>(peer: P) -> u64 {
    let fibers = 200;
    let yielder = || async {
        let mut count = 0;
        while count < 1000 {
            P::yield_now().await;
            count += 1;
        }
        count
    };
    let total = sum((0..fibers).map(|_| peer.spawn(yielder())).collect()).await;
    assert_eq!(total, fibers * 1000);
    total
}

pub async fn skynet<P: Peer>(peer: P) -> u64 {
    fn node<P: Peer>(peer: P, first: u64, leaves: u64) -> P::Join<u64> {
        peer.spawn(async move {
            if leaves == 1 {
                return first;
            }
            let each = leaves / 10;
            sum((0..10).map(|child| node(peer, first + child * each, each)).collect()).await
        })
    }
    let leaves = 100_000;
    assert_eq!(node(peer, 0, leaves).await, sum_below(leaves));
    leaves
}
