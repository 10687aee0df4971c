//! Loom's view of the semaphore, the mutex, the hub and the watch.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use loom::future::block_on;
use loom::thread::spawn;

use super::{Hub, Mutex, Semaphore, Watch};
use crate::select::queue::Revocation;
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

#[test]
fn a_revoked_lock_holds_up_nobody_and_queues_again_once_it_has_moved() {
    model(|| {
        let (mutex, effect) = (Arc::new(Mutex::new(())), Revocation::default());
        let (guard, mut revoked) = (mutex.try_lock_owned().unwrap(), mutex.lock());
        assert!(effect.poll(&mut revoked).is_pending());
        let holder = spawn(move || drop(guard));
        effect.set();
        let guard = block_on(mutex.lock());
        assert!(poll_once(&mut revoked).is_pending());
        drop(guard);
        assert!(poll_once(&mut revoked).is_ready() && effect.poll(&mut mutex.lock()).is_pending());
        holder.join().unwrap();
    });
}

#[test]
fn a_revoked_request_keeps_no_permits_from_a_smaller_one() {
    model(|| {
        let (semaphore, effect) = (Semaphore::new(2), Revocation::default());
        let (held, mut revoked) = (semaphore.try_acquire(1), semaphore.acquire(2));
        assert!(effect.poll(&mut revoked).is_pending());
        let holder = spawn(move || drop(held));
        effect.set();
        assert!(semaphore.try_acquire(1).is_some());
        holder.join().unwrap();
        assert_eq!(semaphore.available(), 2);
    });
}

#[test]
fn a_lock_passes_an_idle_one_of_its_task_whenever_that_is_granted() {
    model(|| {
        let mutex = Arc::new(Mutex::new(()));
        let guard = mutex.try_lock_owned().unwrap();
        let holder = block_on(async {
            let mut unpolled = mutex.lock();
            poll_fn(|cx| Poll::Ready(assert!(unpolled.poll_unpin(cx).is_pending()))).await;
            let holder = spawn(move || drop(guard));
            drop(mutex.lock().await);
            drop(unpolled.await);
            holder
        });
        holder.join().unwrap();
    });
}

#[test]
fn a_turn_that_is_left_with_a_full_subscriber_comes_back() {
    model(|| {
        let hub = Hub::new(1);
        let subscriber = hub.subscribe();
        hub.try_publish(1).unwrap();
        let publisher = spawn(move || block_on(hub.publish(2)));
        assert_eq!((subscriber.try_recv(), block_on(subscriber.recv())), (Ok(1), Some(2)));
        assert_eq!(publisher.join().unwrap(), Ok(1));
    });
}

#[test]
fn a_watcher_sees_a_last_change_before_the_end() {
    model(|| {
        let watch = Watch::new(0);
        let mut watcher = watch.subscribe();
        let setter = spawn(move || watch.set(1));
        assert_eq!((block_on(watcher.changed()), block_on(watcher.changed())), (Some(1), None));
        setter.join().unwrap();
    });
}
