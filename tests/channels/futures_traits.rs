//! `Sink` and the fused traits, which the combinators and macros of `futures` need.

use fibrant::channel::{self, SendError};
use fibrant::supervisor::FiberSet;
use fibrant::{Effect, fork};
use futures::future::FusedFuture;
use futures::stream::FusedStream;
use futures::{SinkExt, StreamExt, stream};

use crate::support::on_every_host;
use crate::support::polling::{park, ready};

#[test]
fn a_sink_delivers_in_order_at_every_capacity_and_ends_the_channel() {
    on_every_host(|| async {
        for (tx, rx) in [channel::rendezvous(), channel::bounded(2), channel::unbounded()] {
            let producer = fork(stream::iter(0..20).map(Ok).forward(tx.into_sink()));
            assert_eq!(rx.collect::<Vec<_>>().await, Vec::from_iter(0..20));
            producer.await.unwrap();
        }
    });
}

#[test]
fn a_sink_waits_for_room_and_fails_once_the_channel_is_closed() {
    let (tx, rx) = channel::bounded(1);
    let mut sink = tx.into_sink();
    ready(sink.send(1)).unwrap();
    let second = park(sink.send(2));
    assert_eq!(rx.try_recv(), Ok(1));
    second.finish().unwrap();
    let third = park(sink.send(3));
    drop(rx);
    assert_eq!(third.finish(), Err(SendError(())));
    assert_eq!(ready(sink.send(4)), Err(SendError(())));
}

#[test]
fn closing_a_sink_gives_its_room_back_and_leaves_other_senders_alone() {
    let (tx, rx) = channel::bounded(1);
    let mut sink = tx.clone().into_sink();
    ready(std::future::poll_fn(|cx| sink.poll_ready_unpin(cx))).unwrap();
    assert!(tx.try_send(1).is_err());
    ready(sink.close()).unwrap();
    tx.try_send(2).unwrap();
    assert_eq!((rx.try_recv(), tx.sender_count()), (Ok(2), 1));
}

#[test]
fn select_takes_each_fused_future_and_stream_to_its_end() {
    on_every_host(|| async {
        let (tx, rx) = channel::unbounded();
        fork(tx.send_effect(1));
        let (mut item, mut shared) = (rx.recv(), fork(Effect::<_>::succeed(20)).shared());
        let mut set = FiberSet::from_iter([300, 4000].map(|n| fork(Effect::<_>::succeed(n))));
        let mut sum = 0;
        loop {
            sum += futures::select! {
                item = item => item.unwrap(),
                exit = shared => exit.unwrap(),
                exit = set.select_next_some() => exit.unwrap(),
                complete => break,
            };
        }
        assert_eq!(sum, 4321);
        assert!(shared.is_terminated() && !shared.clone().is_terminated());
        set.fork(Effect::succeed(0));
        assert!(!set.is_terminated());
    });
}
