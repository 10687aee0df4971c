//! Slots, and what else a sender can wait for and ask.

use std::sync::Arc;

use fibrant::Either;
use fibrant::channel::{self, SendError, TryRecvError, TrySendError};
use fibrant::select::select;
use futures::StreamExt;

use crate::support::polling::{park, ready, waiters};

#[test]
fn a_slot_holds_room_until_it_is_used_or_dropped() {
    let (tx, rx) = channel::bounded(2);
    let (first, second) = (tx.try_reserve().unwrap(), ready(tx.reserve()).unwrap());
    assert!(tx.is_full() && tx.is_empty() && tx.try_reserve().unwrap_err().is_full());
    let send = park(tx.send(2));
    second.send(1);
    assert!(!send.is_woken());
    drop(first);
    assert_eq!((send.finish(), rx.try_recv(), rx.try_recv()), (Ok(()), Ok(1), Ok(2)));
}

#[test]
fn reserves_and_sends_are_served_in_one_order_past_cancelled_ones() {
    let (tx, rx) = channel::bounded(1);
    tx.try_send(0).unwrap();
    let (granted, first) = (park(tx.reserve()), park(tx.reserve()));
    let (queued, second, third) = (park(tx.reserve()), park(tx.send(2)), park(tx.reserve()));
    queued.cancel();
    assert_eq!(rx.try_recv(), Ok(0));
    assert_eq!(tx.try_send(9), Err(TrySendError::Full(9)));
    granted.cancel();
    first.finish().unwrap().send(1);
    assert_eq!((rx.try_recv(), second.finish(), third.is_woken()), (Ok(1), Ok(()), false));
    assert_eq!(rx.try_recv(), Ok(2));
    drop(third.finish());
    assert_eq!((tx.try_send(3), waiters(&tx)), (Ok(()), 0));
}

#[test]
fn a_closed_channel_waits_for_its_slots_and_turns_reserves_away() {
    let (tx, rx) = channel::bounded(3);
    let [used, unused, freed] = [(); 3].map(|()| tx.try_reserve().unwrap());
    let (granted, queued) = (park(select(tx.reserve())), park(tx.reserve()));
    drop(freed);
    rx.close();
    assert_eq!(tx.try_reserve().unwrap_err(), TrySendError::Closed(()));
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
    used.send(1);
    assert_eq!(rx.try_recv(), Ok(1));
    let end = park(rx.recv());
    drop(unused);
    assert_eq!(end.finish(), None);
    assert_eq!(granted.finish().unwrap_err(), SendError(()));
    assert_eq!(queued.finish().unwrap_err(), SendError(()));
}

#[test]
fn an_item_sent_through_a_slot_after_the_last_receiver_is_dropped_at_once() {
    let ((tx, rx), item) = (channel::bounded(1), Arc::new(()));
    let slot = tx.try_reserve().unwrap();
    drop(rx);
    slot.send(Arc::clone(&item));
    assert_eq!(Arc::strong_count(&item), 1);
}

#[test]
fn a_rendezvous_has_one_slot_whose_item_waits_for_a_receiver() {
    let (tx, mut rx) = channel::rendezvous();
    let slot = ready(tx.reserve()).unwrap();
    let (next, send) = (park(tx.reserve()), park(tx.send(1)));
    assert_eq!((rx.try_recv(), send.finish()), (Ok(1), Ok(())));
    slot.send(2);
    assert!(!next.is_woken());
    assert_eq!(ready(rx.next()), Some(2));
    let recv = park(rx.recv());
    next.finish().unwrap().send(3);
    assert_eq!(recv.finish(), Some(3));
}

#[test]
fn a_reserve_on_a_rendezvous_waits_until_earlier_sends_are_received_or_cancelled() {
    let (tx, rx) = channel::rendezvous();
    let (send, reserve) = (park(tx.send(1)), park(tx.reserve()));
    assert_eq!(rx.try_recv(), Ok(1));
    drop((reserve.finish().unwrap(), send));
    let (send, reserve) = (park(tx.send(2)), park(tx.reserve()));
    send.cancel();
    assert!(reserve.finish().is_ok());
}

#[test]
fn a_reserve_that_loses_a_select_holds_no_room() {
    let ((tx, rx), (stop_tx, stop)) = (channel::bounded(1), channel::rendezvous());
    tx.try_send(0).unwrap();
    let waiting = park(select((tx.clone().reserve_owned(), stop.recv())));
    stop_tx.try_send(()).unwrap();
    assert_eq!((rx.try_recv(), tx.try_send(1)), (Ok(0), Ok(())));
    assert!(matches!(waiting.finish(), Either::Right(Some(()))));

    let waiting = park(select((tx.reserve(), stop.recv())));
    assert_eq!((rx.try_recv(), stop_tx.try_send(())), (Ok(1), Err(TrySendError::Full(()))));
    assert!(matches!(waiting.finish(), Either::Left(Ok(_))));
}

#[test]
fn an_owned_slot_is_a_sender_and_gives_it_back() {
    let (tx, rx) = channel::bounded(1);
    let slot = ready(tx.clone().reserve_owned()).unwrap();
    assert_eq!((rx.sender_count(), tx.receiver_count()), (2, 1));
    drop(tx.try_reserve_owned().unwrap_err().into_inner());
    let tx = slot.release().try_reserve_owned().unwrap().send(1);
    assert_eq!((rx.try_recv(), tx.sender_count(), rx.clone().receiver_count()), (Ok(1), 1, 2));
    drop(tx.try_reserve_owned());
    assert_eq!(rx.try_recv(), Err(TryRecvError::Closed));
}

#[test]
fn closed_ends_with_the_last_receiver_and_leaves_nothing_if_cancelled() {
    let (tx, rx) = channel::bounded::<()>(1);
    park(tx.closed()).cancel();
    let (plain, selected) = (park(tx.closed()), park(select(tx.closed())));
    drop(rx.clone());
    assert_eq!((plain.is_woken(), waiters(&tx)), (false, 2));
    drop(rx);
    plain.finish();
    selected.finish();
    ready(tx.closed());
    assert_eq!(waiters(&tx), 0);
}
