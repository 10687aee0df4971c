//! Loom's view of sending, receiving, cancelling and closing.

use loom::future::block_on;
use loom::thread::spawn;

use super::{SendError, TryRecvError, bounded, rendezvous, unbounded};
use crate::support::modelling::{model, poll_once};

#[test]
fn items_arrive_in_order_and_then_the_end() {
    for capacity in [0, 1] {
        model(move || {
            let (tx, rx) = bounded(capacity);
            let sender = spawn(move || (1..=2).for_each(|n| block_on(tx.send(n)).unwrap()));
            let received: Vec<_> = std::iter::from_fn(|| block_on(rx.recv())).collect();
            assert_eq!(received, [1, 2]);
            sender.join().unwrap();
        });
    }
}

#[test]
fn a_cancelled_receive_passes_its_item_on_even_across_a_close() {
    model(|| {
        let (tx, rx) = unbounded();
        let mut cancelled = rx.recv();
        assert!(poll_once(&mut cancelled).is_pending());
        let other = rx.clone();
        let receiver = spawn(move || (block_on(other.recv()), block_on(other.recv())));
        let sender = spawn(move || tx.try_send(1).unwrap());
        drop(cancelled);
        assert_eq!(receiver.join().unwrap(), (Some(1), None));
        sender.join().unwrap();
    });
}

#[test]
fn a_receive_at_the_head_waits_for_an_item_that_may_come_back() {
    model(|| {
        let (tx, rx) = unbounded();
        let (mut gone, mut cancelled) = (rx.recv(), rx.recv());
        assert!(poll_once(&mut gone).is_pending() && poll_once(&mut cancelled).is_pending());
        drop(gone);
        tx.try_send(1).unwrap();
        let other = rx.clone();
        let mut last = Box::pin(async move { other.recv().await });
        assert!(poll_once(&mut last).is_pending());
        let receiver = spawn(move || block_on(last));
        drop(tx);
        drop(cancelled);
        assert_eq!(receiver.join().unwrap(), Some(1));
    });
}

#[test]
fn collecting_the_last_item_ends_the_other_receives() {
    model(|| {
        let (tx, rx) = unbounded();
        let mut first = rx.recv();
        assert!(poll_once(&mut first).is_pending());
        let other = rx.clone();
        let second = spawn(move || block_on(other.recv()));
        let sender = spawn(move || tx.try_send(1).unwrap());
        assert_eq!(block_on(first), Some(1));
        assert_eq!(second.join().unwrap(), None);
        sender.join().unwrap();
    });
}

#[test]
fn a_cancelled_send_has_delivered_its_item_or_still_has_it() {
    model(|| {
        let (tx, rx) = rendezvous();
        let receiver = spawn(move || block_on(rx.recv()));
        let mut send = tx.send(1);
        let kept = if poll_once(&mut send).is_ready() { None } else { send.cancel() };
        tx.close();
        assert_eq!(kept.xor(receiver.join().unwrap()), Some(1));
    });
}

#[test]
fn a_send_that_races_a_close_is_received_or_handed_back() {
    model(|| {
        let (tx, rx) = rendezvous();
        let (closer, other) = (tx.clone(), rx.clone());
        let sender = spawn(move || block_on(tx.send(1)));
        let receiver = spawn(move || block_on(other.recv()));
        closer.close();
        let outcome = (sender.join().unwrap(), receiver.join().unwrap());
        assert!(matches!(outcome, (Ok(()), Some(1)) | (Err(SendError(1)), None)));
        assert_eq!(rx.try_recv(), Err(TryRecvError::Closed));
    });
}

#[test]
fn the_last_of_two_senders_closes_the_channel() {
    model(|| {
        let (tx, rx) = unbounded();
        let senders = [tx.clone(), tx].map(|tx| spawn(move || tx.try_send(1).unwrap()));
        assert_eq!(std::iter::from_fn(|| block_on(rx.recv())).count(), 2);
        senders.into_iter().for_each(|sender| sender.join().unwrap());
    });
}

#[test]
fn taking_an_item_lets_a_waiting_sender_in() {
    model(|| {
        let (tx, rx) = bounded(1);
        tx.try_send(1).unwrap();
        let sender = spawn(move || block_on(tx.send(2)));
        assert_eq!(rx.try_recv(), Ok(1));
        assert_eq!((sender.join().unwrap(), rx.try_recv()), (Ok(()), Ok(2)));
    });
}

#[test]
fn a_send_that_races_the_last_receivers_drop_leaves_no_item_behind() {
    model(|| {
        let ((tx, rx), item) = (bounded(1), std::sync::Arc::new(()));
        let receiver = spawn(move || drop(rx));
        drop(tx.try_send(item.clone()));
        receiver.join().unwrap();
        assert_eq!(std::sync::Arc::strong_count(&item), 1);
    });
}
