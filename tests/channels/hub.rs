//! The broadcast hub.

use std::cell::Cell;
use std::thread;

use fibrant::channel::{SendError, TryRecvError, TrySendError};
use fibrant::sync::Hub;

use crate::support::polling::{assert_panics, park, ready, waiters};
use crate::support::watchdog;

#[test]
fn a_subscriber_gets_what_is_published_after_it_came() {
    let hub = Hub::new(4);
    assert_eq!(hub.try_publish(0), Ok(0));
    let early = hub.subscribe();
    assert_eq!(hub.try_publish(1), Ok(1));
    let late = hub.subscribe();
    assert_eq!(ready(hub.publish(2)), Ok(2));
    drop(hub);
    assert_eq!([(); 3].map(|()| ready(early.recv())), [Some(1), Some(2), None]);
    assert_eq!([(); 2].map(|()| ready(late.recv())), [Some(2), None]);
}

#[test]
fn the_slowest_subscriber_holds_up_publishers_until_it_reads_or_leaves() {
    let hub = Hub::new(1);
    let (fast, slow) = (hub.subscribe(), hub.subscribe());
    hub.try_publish(1).unwrap();
    assert_eq!(fast.try_recv(), Ok(1));
    assert_eq!(hub.try_publish(2), Err(TrySendError::Full(2)));
    let (first, mut second) = (park(hub.publish(2)), park(hub.publish(3)));
    assert_eq!(slow.try_recv(), Ok(1));
    assert_eq!((first.finish(), fast.try_recv()), (Ok(2), Ok(2)));
    assert!(second.is_woken() && second.poll().is_pending());
    drop(slow);
    assert_eq!((second.finish(), hub.subscribers()), (Ok(1), 1));
}

#[test]
fn a_cancelled_publish_reaches_nobody_and_lets_the_next_go() {
    let hub = Hub::new(1);
    let (fast, slow) = (hub.subscribe(), hub.subscribe());
    hub.try_publish(1).unwrap();
    fast.try_recv().unwrap();
    let (first, second) = (park(hub.publish(2)), park(hub.publish(3)));
    first.cancel();
    assert_eq!((fast.try_recv(), waiters(&slow)), (Err(TryRecvError::Empty), 0));
    assert_eq!(slow.try_recv(), Ok(1));
    assert_eq!(second.finish(), Ok(2));
    assert_eq!((fast.try_recv(), slow.try_recv()), (Ok(3), Ok(3)));
}

#[test]
fn closing_hands_items_back_and_lets_subscribers_drain() {
    let hub = Hub::new(1);
    let subscriber = hub.subscribe();
    hub.try_publish(1).unwrap();
    let waiting = [2, 3].map(|n| park(hub.publish(n)));
    assert!(hub.close() && !hub.close());
    assert_eq!(waiting.map(|publish| publish.finish()), [Err(SendError(2)), Err(SendError(3))]);
    assert_eq!(hub.try_publish(4), Err(TrySendError::Closed(4)));
    assert_eq!([(); 2].map(|()| ready(subscriber.recv())), [Some(1), None]);
    assert_eq!(ready(hub.subscribe().recv()), None);
}

#[test]
fn a_capacity_of_zero_is_refused() {
    assert_panics("`capacity`", || Hub::<()>::new(0));
}

#[test]
fn every_subscriber_sees_all_publishers_items_in_one_order() {
    watchdog(|| {
        let hub = Hub::new(2);
        let readers = [(); 3].map(|()| hub.subscribe()).map(|subscriber| {
            thread::spawn(move || Vec::from_iter(std::iter::from_fn(|| subscriber.recv_blocking())))
        });
        let publishers = [(hub.clone(), 0..500), (hub, 500..1000)].map(|(hub, mut items)| {
            thread::spawn(move || items.all(|n| hub.publish_blocking(n) == Ok(3)))
        });
        assert!(publishers.into_iter().all(|publisher| publisher.join().unwrap()));
        let [mut first, second, third] = readers.map(|reader| reader.join().unwrap());
        assert!(first == second && second == third);
        first.sort_unstable();
        assert!(first.into_iter().eq(0..1000));
    });
}

#[test]
fn a_clone_that_panics_gives_the_item_to_nobody() {
    /// Can be cloned this many times.
    #[derive(Debug)]
    struct Fragile(Cell<u32>);
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            self.0.set(self.0.get().checked_sub(1).expect("worn out"));
            Self(Cell::new(0))
        }
    }
    for hub in [Hub::new(1), Hub::sliding(1)] {
        let subscribers = [(); 3].map(|()| hub.subscribe());
        assert_panics("worn out", || ready(hub.publish(Fragile(Cell::new(1)))));
        assert!(hub.is_empty());
        assert_eq!(ready(hub.publish(Fragile(Cell::new(2)))).unwrap(), 3);
        assert!(subscribers.iter().all(|subscriber| subscriber.len() == 1));
    }
}

#[test]
fn a_sliding_hub_never_waits_and_counts_what_each_subscriber_missed() {
    let hub = Hub::sliding(2);
    let (fast, slow) = (hub.subscribe(), hub.subscribe());
    for n in 1..=5 {
        assert_eq!((ready(hub.publish(n)), fast.try_recv()), (Ok(2), Ok(n)));
    }
    assert_eq!((fast.missed(), slow.missed(), hub.len()), (0, 3, 2));
    assert_eq!((slow.try_recv(), hub.len()), (Ok(4), 1));
    hub.close();
    assert_eq!(hub.try_publish(6), Err(TrySendError::Closed(6)));
    assert_eq!([(); 2].map(|()| ready(slow.recv())), [Some(5), None]);
}

#[test]
fn threads_publishing_to_a_sliding_hub_are_never_refused_and_make_one_order() {
    watchdog(|| {
        let hub = Hub::sliding(4000);
        let subscribers = [(); 2].map(|()| hub.subscribe());
        thread::scope(|scope| {
            for items in [0..2000, 2000..4000] {
                scope.spawn(|| items.for_each(|n| assert_eq!(hub.try_publish(n), Ok(2))));
            }
        });
        let [first, second] =
            subscribers.map(|rx| Vec::from_iter(std::iter::from_fn(|| rx.try_recv().ok())));
        assert!(first.len() == 4000 && first == second);
    });
}

#[test]
fn closed_ends_when_the_last_subscriber_leaves_or_the_hub_closes() {
    let hub = Hub::<()>::new(1);
    ready(hub.closed());
    let (first, mut closed) = (hub.subscribe(), park(hub.closed()));
    let second = hub.subscribe();
    drop(first);
    assert!(closed.poll().is_pending());
    drop(second);
    closed.finish();
    let (_subscriber, closed) = (hub.subscribe(), park(hub.closed()));
    hub.close();
    closed.finish();
}
