//! Loom's view of sending, receiving, cancelling, revoking and closing.

use std::future::poll_fn;
use std::task::Poll;

use futures_util::{FutureExt, StreamExt};
use loom::future::block_on;
use loom::thread::spawn;

use super::{SendError, TryRecvError, bounded, rendezvous, unbounded};
use crate::select::queue::Revocation;
use crate::select::select;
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

#[test]
fn what_is_sent_around_a_revocation_reaches_the_next_receives_in_order() {
    for is_at_head in [true, false] {
        model(move || {
            let ((tx, rx), effect) = (unbounded(), Revocation::default());
            let (mut revoked, mut next) = (rx.recv(), rx.recv());
            assert!(effect.poll(&mut revoked).is_pending());
            assert!(is_at_head || poll_once(&mut next).is_pending());
            let sender = spawn(move || (1..=2).for_each(|n| tx.try_send(n).unwrap()));
            effect.set();
            let first = if is_at_head { rx.try_recv().ok() } else { None };
            assert_eq!(first.or_else(|| block_on(next)), Some(1));
            assert!(effect.poll(&mut revoked).is_pending());
            assert_eq!((block_on(rx.recv()), block_on(rx.recv())), (Some(2), None));
            sender.join().unwrap();
        });
    }
}

#[test]
fn a_revoked_send_delivers_nothing_until_it_has_moved() {
    for capacity in [0, 1] {
        model(move || {
            let ((tx, rx), effect) = (bounded(capacity), Revocation::default());
            (0..capacity).for_each(|_| tx.try_send(0).unwrap());
            let mut revoked = tx.send(1);
            assert!(effect.poll(&mut revoked).is_pending());
            effect.set();
            assert!(format!("{tx:?}").contains("waiters: 0"));
            let other = tx.clone();
            let sender = spawn(move || block_on(other.send(2)).unwrap());
            (0..capacity).for_each(|_| assert_eq!(rx.try_recv(), Ok(0)));
            assert_eq!(block_on(rx.recv()), Some(2));
            assert!(effect.poll(&mut revoked).is_pending() && rx.try_recv().is_err());
            let _ = poll_once(&mut revoked);
            assert_eq!(rx.try_recv(), Ok(1));
            sender.join().unwrap();
        });
    }
}

#[test]
fn revoked_code_takes_nothing_and_sends_nothing() {
    model(|| {
        let ((tx, mut rx), effect) = (bounded(2), Revocation::default());
        tx.try_send(1).unwrap();
        effect.set();
        assert!(effect.poll(&mut rx.recv()).is_pending());
        assert!(effect.poll(&mut rx.next()).is_pending());
        assert!(effect.poll(&mut tx.reserve()).is_pending());
        assert!(effect.poll(&mut select((rx.recv(), tx.send(2)))).is_pending());
        assert_eq!((rx.len(), rx.is_full()), (1, false));
    });
}

#[test]
fn the_slot_of_a_revoked_reserve_goes_to_the_next_send() {
    model(|| {
        let ((tx, _rx), effect) = (bounded(1), Revocation::default());
        let slot = tx.clone().try_reserve_owned().unwrap();
        let mut revoked = tx.reserve();
        assert!(effect.poll(&mut revoked).is_pending());
        let holder = spawn(move || drop(slot));
        effect.set();
        assert_eq!(block_on(tx.send(1)), Ok(()));
        holder.join().unwrap();
    });
}

#[test]
fn a_receive_gets_the_first_item_past_an_idle_select_of_its_task() {
    model(|| {
        let (tx, rx) = unbounded();
        let sender = block_on(async {
            let mut unpolled = select(rx.recv());
            poll_fn(|cx| Poll::Ready(assert!(unpolled.poll_unpin(cx).is_pending()))).await;
            let sender = spawn(move || (1..=2).for_each(|n| tx.try_send(n).unwrap()));
            assert_eq!((rx.recv().await, unpolled.await), (Some(1), Some(2)));
            sender
        });
        sender.join().unwrap();
    });
}

#[test]
fn a_slot_that_races_a_close_delivers_its_item_before_the_end() {
    model(|| {
        let (tx, rx) = bounded(1);
        let sender = spawn(move || tx.try_reserve().map(|slot| slot.send(1)).is_ok());
        rx.close();
        assert_eq!(block_on(rx.recv()).is_some(), sender.join().unwrap());
    });
}

#[test]
fn a_wait_for_the_close_is_woken_by_the_last_receivers_drop() {
    model(|| {
        let (tx, rx) = bounded::<()>(1);
        let receiver = spawn(move || drop(rx));
        block_on(tx.closed());
        receiver.join().unwrap();
    });
}
