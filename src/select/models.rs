//! Loom's view of selects that meet each other.

use loom::future::block_on;
use loom::thread::spawn;

use super::{Source, select};
use crate::channel::{rendezvous, unbounded};
use crate::support::either::Either;
use crate::support::modelling::{model, poll_once};

#[test]
fn two_selects_agree_on_one_of_two_exchanges() {
    model(|| {
        let ((a_tx, a_rx), (b_tx, b_rx)) = (rendezvous(), rendezvous());
        let (their_tx, their_rx) = (b_tx.clone(), a_rx.clone());
        let peer = spawn(move || block_on(select((their_tx.send(2), their_rx.recv())).biased()));
        let ours = block_on(select((a_tx.send(1), b_rx.recv())).biased());
        assert!(matches!(
            (ours, peer.join().unwrap()),
            (Either::Left(Ok(())), Either::Right(Some(1)))
                | (Either::Right(Some(2)), Either::Left(Ok(())))
        ));
        assert!(a_rx.is_empty() && b_rx.is_empty());
    });
}

#[test]
fn selects_on_both_ends_of_one_channel_pair_only_with_each_other() {
    model(|| {
        let (tx, rx) = rendezvous();
        let (their_tx, their_rx) = (tx.clone(), rx.clone());
        let peer = spawn(move || block_on(select((their_tx.send(2), their_rx.recv())).biased()));
        let ours = block_on(select((tx.send(1), rx.recv())).biased());
        assert!(matches!(
            (ours, peer.join().unwrap()),
            (Either::Left(Ok(())), Either::Right(Some(1)))
                | (Either::Right(Some(2)), Either::Left(Ok(())))
        ));
        assert!(rx.is_empty());
    });
}

#[test]
fn of_two_takers_one_gets_a_waiting_selects_item() {
    model(|| {
        let ((a_tx, a_rx), (b_tx, b_rx)) = (rendezvous(), rendezvous());
        let mut offer = select((a_tx.send(1), b_tx.send(2))).biased();
        assert!(poll_once(&mut offer).is_pending());
        let takers = [a_rx.clone(), b_rx.clone()].map(|rx| spawn(move || rx.try_recv().ok()));
        let winner = block_on(offer);
        assert!(matches!(
            (winner, takers.map(|taker| taker.join().unwrap())),
            (Either::Left(Ok(())), [Some(1), None]) | (Either::Right(Ok(())), [None, Some(2)])
        ));
    });
}

#[test]
fn a_select_that_a_peer_completes_takes_nothing_else() {
    model(|| {
        let ((a_tx, a_rx), (b_tx, b_rx)) = (unbounded(), rendezvous());
        let (item_tx, taker_rx) = (a_tx.clone(), b_rx.clone());
        let peer = spawn(move || {
            item_tx.try_send(1).unwrap();
            taker_rx.try_recv().ok()
        });
        let ours = block_on(select((a_rx.recv().filter_source(|_| true), b_tx.send(2))).biased());
        assert!(matches!(
            (ours, peer.join().unwrap(), a_rx.len()),
            (Either::Left(Some(1)), None, 0) | (Either::Right(Ok(())), Some(2), 1)
        ));
    });
}

#[test]
fn a_select_that_a_peer_completes_pairs_with_no_other_select() {
    model(|| {
        let ((a_tx, a_rx), (b_tx, b_rx)) = (rendezvous(), rendezvous());
        let selector = spawn(move || block_on(select((a_tx.send(1), b_rx.recv())).biased()));
        let mut send = b_tx.send(2);
        let mut offer = select(&mut send);
        let _ = poll_once(&mut offer);
        let taken = a_rx.try_recv().ok();
        let winner = selector.join().unwrap();
        drop(offer);
        assert!(matches!(
            (winner, taken, send.cancel()),
            (Either::Left(Ok(())), Some(1), Some(2)) | (Either::Right(Some(2)), None, None)
        ));
    });
}
