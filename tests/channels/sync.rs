//! The semaphore, mutex, ref and latch, polled by hand and between threads.

use std::sync::Arc;
use std::thread;

use fibrant::select::select;
use fibrant::sync::{Latch, Mutex, Ref, Semaphore};

use crate::support::polling::{assert_panics, park, poll_with, ready, waiters, waker_calling};
use crate::support::watchdog;

#[test]
fn a_small_request_waits_behind_a_large_one() {
    let semaphore = Semaphore::new(3);
    let held = ready(semaphore.acquire(2));
    let (large, small) = (park(semaphore.acquire(3)), park(semaphore.acquire(1)));
    assert!(semaphore.try_acquire(1).is_none());
    assert_eq!((semaphore.available(), ready(semaphore.acquire(0)).count()), (1, 0));
    drop(held);
    assert!(!small.is_woken());
    drop(large.finish());
    assert_eq!(small.finish().count(), 1);
    assert_eq!(semaphore.available(), 3);
}

#[test]
fn cancelling_a_large_request_lets_the_small_ones_through() {
    let semaphore = Semaphore::new(3);
    let _held = ready(semaphore.acquire(1));
    let [large, first, second] = [3, 1, 1].map(|count| park(semaphore.acquire(count)));
    large.cancel();
    let _permits = (first.finish(), second.finish());
    assert_eq!((semaphore.available(), waiters(&semaphore)), (0, 0));
}

#[test]
fn permits_granted_to_a_dropped_acquire_go_to_the_next() {
    let semaphore = Semaphore::new(2);
    let held = ready(semaphore.acquire(2));
    let (first, second) = (park(semaphore.acquire(2)), park(semaphore.acquire(2)));
    drop(held);
    first.cancel();
    drop(second.finish());
    assert_eq!(semaphore.available(), 2);
}

#[test]
fn a_request_for_more_permits_than_exist_waits_until_they_are_added() {
    let semaphore = Semaphore::new(0);
    let early = park(semaphore.acquire(1));
    semaphore.add_permits(1);
    drop(early.finish());
    assert_panics("`permits`", || semaphore.add_permits(usize::MAX));
    let _held = ready(semaphore.acquire(1));
    let waiting = park(semaphore.acquire(1));
    semaphore.add_permits(2);
    drop(waiting.finish());
    assert_eq!(ready(semaphore.acquire(2)).count(), 2);
}

#[test]
fn a_mutex_is_handed_on_in_order_past_cancelled_waiters() {
    let mut mutex = Mutex::new(vec![0]);
    let guard = ready(mutex.lock());
    let [first, second, third, fourth] = [(); 4].map(|()| park(mutex.lock()));
    second.cancel();
    drop(guard);
    assert!(mutex.try_lock().is_none());
    first.cancel();
    assert!(!fourth.is_woken());
    third.finish().push(3);
    fourth.finish().push(4);
    assert_eq!(waiters(&mutex), 0);
    mutex.get_mut().push(5);
    assert_eq!(mutex.into_inner(), [0, 3, 4, 5]);
}

#[test]
fn an_owned_guard_unlocks_from_another_thread_even_in_a_panic() {
    watchdog(|| {
        let mutex = Arc::new(Mutex::new(0));
        let mut guard = mutex.try_lock_owned().unwrap();
        let waiting = park(Box::pin(mutex.lock_owned()));
        let holder = thread::spawn(move || {
            *guard += 1;
            panic!("while holding the lock");
        });
        assert!(holder.join().is_err());
        assert_eq!(*waiting.finish(), 1);
    });
}

#[test]
fn the_waker_of_the_latest_poll_is_woken() {
    let (semaphore, mutex, latch) = (Semaphore::new(1), Mutex::new(7), Latch::new(1));
    let held = (ready(semaphore.acquire(1)), ready(mutex.lock()));
    let acquire = park(park(semaphore.acquire(1)).future);
    let lock = park(park(mutex.lock()).future);
    let wait = park(park(latch.wait()).future);
    drop(held);
    latch.count_down();
    wait.finish();
    assert_eq!((acquire.finish().count(), *lock.finish()), (1, 7));
}

#[test]
fn a_waker_may_panic_or_use_the_primitive_that_woke_it() {
    watchdog(|| {
        let shared = Arc::new((Semaphore::new(2), Mutex::new(()), Latch::new(1)));
        let (semaphore, mutex, latch) = &*shared;
        let unruly = || {
            let shared = Arc::clone(&shared);
            waker_calling(move || panic!("after looking at {shared:?}"))
        };
        let held = (ready(semaphore.acquire(2)), ready(mutex.lock()));
        let mut first = (semaphore.acquire(1), mutex.lock(), latch.wait());
        for _ in 0..2 {
            assert!(poll_with(&mut first.0, &unruly()).is_pending());
            assert!(poll_with(&mut first.1, &unruly()).is_pending());
            assert!(poll_with(&mut first.2, &unruly()).is_pending());
        }
        let second = (park(semaphore.acquire(1)), park(mutex.lock()), park(latch.wait()));
        drop(held);
        latch.count_down();
        drop(first);
        drop((second.0.finish(), second.1.finish(), second.2.finish()));
    });
}

#[test]
fn threads_never_exceed_a_limit_or_lose_an_update() {
    watchdog(|| {
        let (semaphore, out, total) = (Semaphore::new(3), Ref::new(0), Mutex::new(0));
        thread::scope(|scope| {
            for count in [1, 2, 3, 1] {
                let (semaphore, out, total) = (&semaphore, &out, &total);
                scope.spawn(move || {
                    for _ in 0..1000 {
                        let _permit = semaphore.acquire_blocking(count);
                        out.update(|out| *out += count);
                        assert!(out.get() <= 3);
                        *total.lock_blocking() += 1;
                        out.update(|out| *out -= count);
                    }
                });
            }
        });
        assert_eq!((semaphore.available(), out.get(), total.into_inner()), (3, 0, 4000));
    });
}

#[test]
fn a_ref_refuses_use_inside_its_own_update_and_survives() {
    watchdog(|| {
        let (cell, other) = (Ref::new(1), Ref::new(2));
        cell.update(|value| *value += other.replace(0));
        assert_panics("inside its own `update`", || cell.update(|_| cell.get()));
        assert_eq!(cell.update(|_| format!("{cell:?}")), "Ref(..)");
        other.set(cell.get());
        assert_eq!(format!("{other:?}"), "Ref(3)");
    });
}

#[test]
fn a_latch_opens_for_everybody_at_zero_and_stays_open() {
    let latch = Latch::new(2);
    let (plain, selected) = (park(latch.wait()), park(select(latch.wait())));
    park(latch.wait()).cancel();
    latch.count_down();
    assert!(!plain.is_woken() && !latch.is_open());
    latch.count_down();
    latch.count_down();
    plain.finish();
    selected.finish();
    ready(latch.wait());
    assert_eq!((latch.count(), waiters(&latch)), (0, 0));
    assert!(Latch::new(0).is_open());
}

#[test]
fn permits_can_be_split_merged_and_forgotten() {
    let (semaphore, other) = (Semaphore::new(usize::MAX), Semaphore::new(1));
    let mut permit = semaphore.try_acquire(usize::MAX).unwrap();
    let (mut part, waiting) = (permit.split(3).unwrap(), park(semaphore.acquire(2)));
    assert!(part.split(4).is_none());
    permit.forget();
    drop(part.split(2));
    part.merge(waiting.finish());
    assert_panics("another semaphore", || part.merge(other.try_acquire(1).unwrap()));
    assert_eq!((part.count(), other.available()), (3, 1));
    drop(part);
    semaphore.add_permits(1);
    assert_eq!(semaphore.available(), 4);
}
