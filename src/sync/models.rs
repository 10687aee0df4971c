//! Loom's view of the semaphore, the mutex and the hub.

use std::sync::Arc;

use loom::future::block_on;
use loom::thread::spawn;

use super::{Hub, Mutex, Semaphore};
use crate::support::modelling::{model, poll_once};
use crate::support::shim::atomic::{AtomicUsize, Ordering};

#[test]
fn no_more_permits_are_out_than_exist() {
    model(|| {
        let (semaphore, out) = (Semaphore::new(2), Arc::new(AtomicUsize::new(0)));
        let users = [1, 2, 1].map(|count| {
            let (semaphore, out) = (semaphore.clone(), Arc::clone(&out));
            move || {
                let _permit = block_on(semaphore.acquire(count));
                assert!(out.fetch_add(count, Ordering::Relaxed) + count <= 2);
                out.fetch_sub(count, Ordering::Relaxed);
            }
        });
        let [here, others @ ..] = users;
        let others = others.map(spawn);
        here();
        others.into_iter().for_each(|user| user.join().unwrap());
        assert_eq!(semaphore.available(), 2);
    });
}

#[test]
fn a_cancelled_acquire_strands_nobody_and_loses_no_permit() {
    for released in [false, true] {
        model(move || {
            let semaphore = Semaphore::new(2);
            let mut held = semaphore.try_acquire(1);
            let mut cancelled = semaphore.acquire(2);
            assert!(poll_once(&mut cancelled).is_pending());
            let (other, to_release) = (semaphore.clone(), held.take_if(|_| released));
            let threads =
                [spawn(move || drop(block_on(other.acquire(1)))), spawn(move || drop(to_release))];
            drop(cancelled);
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            drop(held);
            assert_eq!(semaphore.available(), 2);
        });
    }
}

#[test]
fn a_cancelled_lock_passes_the_value_on() {
    model(|| {
        let mutex = Arc::new(Mutex::new(0));
        let mut guard = mutex.try_lock_owned().unwrap();
        let mut cancelled = mutex.lock();
        assert!(poll_once(&mut cancelled).is_pending());
        let other = Arc::clone(&mutex);
        let threads = [spawn(move || *block_on(other.lock()) += 1), spawn(move || *guard += 1)];
        drop(cancelled);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(*mutex.try_lock().unwrap(), 2);
    });
}

#[test]
fn closing_a_hub_ends_a_publish_that_waits_for_room() {
    model(|| {
        let hub = Hub::new(1);
        let (subscriber, publisher) = (hub.subscribe(), hub.clone());
        hub.try_publish(1).unwrap();
        let publisher = spawn(move || block_on(publisher.publish(2)));
        hub.close();
        assert_eq!(publisher.join().unwrap().unwrap_err().0, 2);
        assert_eq!((block_on(subscriber.recv()), block_on(subscriber.recv())), (Some(1), None));
    });
}
