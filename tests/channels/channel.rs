//! Channels, polled by hand and between threads.

use std::sync::Arc;
use std::thread;

use fibrant::channel::{self, Recv, SendError, TryRecvError, TrySendError};
use futures::StreamExt;
use futures::stream::FusedStream;

use crate::support::polling::{
    CallOnDrop, assert_panics, park, poll_with, ready, waiters, waker_calling,
};
use crate::support::watchdog;

#[test]
fn a_rendezvous_needs_both_sides() {
    let (tx, rx) = channel::rendezvous();
    assert_eq!(tx.try_send(1), Err(TrySendError::Full(1)));
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));

    let send = park(tx.send(2));
    assert_eq!(rx.len(), 0);
    assert_eq!(rx.try_recv(), Ok(2));
    assert_eq!(send.finish(), Ok(()));

    let recv = park(rx.recv());
    assert_eq!(tx.try_send(3), Ok(()));
    assert_eq!(recv.finish(), Some(3));
}

#[test]
fn handles_describe_their_channel() {
    let (tx, rx) = channel::bounded(1);
    assert!(tx.is_empty() && !rx.is_full() && !tx.is_closed());
    tx.try_send(()).unwrap();
    assert!(tx.is_full() && !rx.is_empty());
    assert_eq!((tx.len(), rx.capacity()), (1, Some(1)));
    let (other, _) = channel::unbounded();
    assert_eq!(other.capacity(), None);
    assert!(tx.same_channel(&tx.clone()) && !tx.same_channel(&other));
}

#[test]
fn a_receive_is_three_words() {
    assert!(size_of::<Recv<'_, String>>() <= 24);
}

#[test]
fn waiting_senders_are_served_in_order_and_not_overtaken() {
    let (tx, rx) = channel::bounded(1);
    tx.try_send(0).unwrap();
    let [first, second, third] = [1, 2, 3].map(|n| park(tx.send(n)));
    second.cancel();
    assert_eq!(rx.try_recv(), Ok(0));
    assert!(first.is_woken() && !third.is_woken());
    assert_eq!(tx.try_send(9), Err(TrySendError::Full(9)));
    assert_eq!((rx.try_recv(), rx.try_recv()), (Ok(1), Ok(3)));
    assert_eq!((first.finish(), third.finish()), (Ok(()), Ok(())));
    assert_eq!(waiters(&tx), 0);
}

#[test]
fn waiting_receivers_are_served_in_order_and_not_overtaken() {
    let (tx, rx) = channel::unbounded();
    let [mut first, second, third] = [(); 3].map(|()| park(rx.recv()));
    assert!(first.poll().is_pending(), "a second poll keeps its place");
    second.cancel();
    (1..=2).for_each(|n| tx.try_send(n).unwrap());
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
    assert_eq!((third.finish(), first.finish()), (Some(2), Some(1)));
    assert_eq!(waiters(&rx), 0);
}

#[test]
fn the_item_of_a_dropped_receive_goes_to_the_next_waiter() {
    let (tx, rx) = channel::rendezvous();
    let (first, second) = (park(rx.recv()), park(rx.recv()));
    tx.try_send(1).unwrap();
    first.cancel();
    assert_eq!(second.finish(), Some(1));
}

#[test]
fn the_item_of_a_dropped_receive_returns_to_the_front_even_past_capacity() {
    let (tx, rx) = channel::bounded(1);
    let recv = park(rx.recv());
    (1..=2).for_each(|n| tx.try_send(n).unwrap());
    let send = park(tx.send(3));
    recv.cancel();
    assert_eq!(rx.len(), 2);
    assert_eq!(rx.try_recv(), Ok(1));
    assert!(!send.is_woken(), "the buffer is still full");
    assert_eq!((rx.try_recv(), rx.try_recv()), (Ok(2), Ok(3)));
}

#[test]
fn a_closed_channel_is_not_drained_while_an_item_may_come_back() {
    let (tx, rx) = channel::unbounded();
    let [first, mut second, third] = [(); 3].map(|()| park(rx.recv()));
    tx.try_send(1).unwrap();
    drop(tx);
    assert!(second.poll().is_pending());
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
    first.cancel();
    assert_eq!((second.finish(), third.finish()), (Some(1), None));
}

#[test]
fn a_dropped_send_has_delivered_its_item_or_drops_it() {
    let item = Arc::new(());
    let (tx, rx) = channel::rendezvous();
    park(tx.send(Arc::clone(&item))).cancel();
    assert_eq!((Arc::strong_count(&item), rx.try_recv()), (1, Err(TryRecvError::Empty)));

    let send = park(tx.send(Arc::clone(&item)));
    assert!(rx.try_recv().is_ok());
    assert_eq!(send.future.cancel(), None);
    assert_eq!(park(tx.send(Arc::clone(&item))).future.cancel(), Some(item));
}

#[test]
fn closing_delivers_the_buffer_and_hands_back_the_rest() {
    for from_receiver in [false, true] {
        let (tx, rx) = channel::bounded(1);
        tx.try_send(1).unwrap();
        let send = park(tx.send(2));
        assert!(if from_receiver { rx.close() } else { tx.close() });
        assert!(!tx.close());
        assert_eq!(tx.try_send(3), Err(TrySendError::Closed(3)));
        assert_eq!((ready(rx.recv()), ready(rx.recv())), (Some(1), None));
        assert_eq!(send.finish(), Err(SendError(2)));
    }
}

#[test]
fn only_the_last_sender_closes_the_channel() {
    let (tx, rx) = channel::unbounded::<()>();
    let (recv, clone) = (park(rx.recv()), tx.clone());
    drop(tx);
    assert!(!recv.is_woken());
    drop(clone);
    assert_eq!(recv.finish(), None);
}

#[test]
fn the_last_receiver_drops_the_buffer() {
    let item = Arc::new(());
    let (tx, rx) = channel::bounded(1);
    tx.try_send(Arc::clone(&item)).unwrap();
    let send = park(tx.send(Arc::default()));
    drop(rx.clone());
    assert_eq!(Arc::strong_count(&item), 2);
    drop(rx);
    assert_eq!(Arc::strong_count(&item), 1);
    assert!(send.finish().is_err());
}

#[test]
fn a_batch_takes_waiting_senders_items_too_up_to_its_limit() {
    let (tx, rx) = channel::bounded(1);
    let mut batch = vec![0];
    let many = park(rx.recv_many(&mut batch, 3));
    (1..=2).for_each(|n| tx.try_send(n).unwrap());
    let sends = [3, 4].map(|n| park(tx.send(n)));
    assert_eq!(many.finish(), 3);
    assert_eq!(batch, [0, 1, 2, 3]);
    assert_eq!(sends.map(|send| send.finish()), [Ok(()); 2]);
    tx.close();
    assert_eq!(rx.try_recv_many(&mut batch, usize::MAX), 1);
    assert_eq!(ready(rx.recv_many(&mut batch, 3)), 0);
    assert_panics("`limit`", || drop(rx.recv_many(&mut batch, 0)));
}

#[test]
fn a_receiver_is_a_stream() {
    let (tx, mut rx) = channel::rendezvous();
    let next = park(rx.next());
    let send = park(tx.send(1));
    assert_eq!((next.finish(), send.finish()), (Some(1), Ok(())));
    let next = park(rx.next());
    drop(tx);
    assert_eq!(next.finish(), None);
    assert!(rx.is_terminated());
}

#[test]
fn an_abandoned_stream_poll_holds_back_no_item() {
    let (tx, mut rx) = channel::unbounded();
    let mut other = rx.clone();
    drop(park(rx.next()));
    let next = park(other.next());
    tx.try_send(1).unwrap();
    assert_eq!(next.finish(), Some(1));
    drop(park(rx.next()));
    drop(rx);
    assert_eq!(waiters(&tx), 0);
}

#[test]
fn the_waker_of_the_latest_poll_is_woken() {
    let (tx, rx) = channel::rendezvous();
    let recv = park(park(rx.recv()).future);
    tx.try_send(1).unwrap();
    assert_eq!(recv.finish(), Some(1));
    let send = park(park(tx.send(2)).future);
    assert_eq!(rx.try_recv(), Ok(2));
    assert_eq!(send.finish(), Ok(()));
}

#[test]
fn a_waker_that_panics_strands_no_other_waiter() {
    let (tx, rx) = channel::unbounded::<()>();
    let mut first = rx.recv();
    assert!(poll_with(&mut first, &waker_calling(|| panic!("a bad waker"))).is_pending());
    let others = [(); 3].map(|()| park(rx.recv()));
    drop(tx);
    assert_eq!(others.map(|recv| recv.finish()), [None; 3]);
}

#[test]
fn wakers_and_destructors_may_use_the_channel() {
    watchdog(|| {
        let (tx, rx) = channel::bounded(1);
        let reenter = || {
            let tx = tx.clone();
            move || assert!(tx.len() <= 1)
        };
        let mut recv = rx.recv();
        for _ in 0..2 {
            assert!(poll_with(&mut recv, &waker_calling(reenter())).is_pending());
        }
        tx.try_send(CallOnDrop(Box::new(reenter()))).unwrap();
        drop(recv);
        let mut send = tx.send(CallOnDrop(Box::new(reenter())));
        assert!(poll_with(&mut send, &waker_calling(reenter())).is_pending());
        drop(send);
        drop(rx);
        assert!(tx.is_closed() && tx.is_empty());
    });
}

#[test]
fn threads_that_race_a_close_all_return_and_every_item_is_accounted_for() {
    const EACH: usize = 200;
    watchdog(|| {
        for round in 0..60 {
            let (tx, rx) = channel::bounded([0, 1, 8, usize::MAX][round % 4]);
            let mut seen: Vec<usize> = thread::scope(|scope| {
                let senders = [0, 1, 2].map(|id| {
                    let (tx, items) = (&tx, id * EACH..(id + 1) * EACH);
                    scope.spawn(move || {
                        items.filter_map(|n| Some(tx.send_blocking(n).err()?.0)).collect::<Vec<_>>()
                    })
                });
                let receivers = [(); 2].map(|()| {
                    scope.spawn(|| {
                        let close_on_cue = |&n: &usize| _ = n == round * 10 && rx.close();
                        std::iter::from_fn(|| rx.recv_blocking()).inspect(close_on_cue).collect()
                    })
                });
                senders.into_iter().chain(receivers).flat_map(|t| t.join().unwrap()).collect()
            });
            seen.sort_unstable();
            assert!(seen.into_iter().eq(0..3 * EACH));
        }
    });
}

#[test]
fn receives_cancelled_all_the_time_lose_and_reorder_nothing() {
    watchdog(|| {
        for capacity in [0, 2] {
            let (tx, rx) = channel::bounded(capacity);
            let sender = thread::spawn(move || (0..3000).try_for_each(|n| tx.send_blocking(n)));
            let mut expected = 0;
            while expected < 3000 {
                let mut recv = rx.recv();
                if let std::task::Poll::Ready(item) = poll_with(&mut recv, std::task::Waker::noop())
                {
                    assert_eq!(item, Some(expected));
                    expected += 1;
                } else if expected % 2 == 0 {
                    thread::yield_now();
                }
            }
            assert_eq!(sender.join().unwrap(), Ok(()));
        }
    });
}
