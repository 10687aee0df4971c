//! The broadcast hub.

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
