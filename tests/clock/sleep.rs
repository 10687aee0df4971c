//! Looking at a sleep, and moving its deadline.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fibrant::{Sleep, channel, now, sleep, sleep_until};
use futures::future::join;

use crate::support::polling::park;
use crate::support::{HOUR, SECOND, on_virtual_time};

#[test]
fn its_deadline_counts_from_the_first_poll() {
    on_virtual_time(|| async {
        let (start, mut nap) = (now(), sleep(SECOND));
        sleep(HOUR).await;
        assert_eq!((nap.deadline(), nap.is_elapsed()), (start + HOUR + SECOND, false));
        (&mut nap).await;
        sleep(HOUR).await;
        assert_eq!((nap.deadline(), nap.is_elapsed()), (start + HOUR + SECOND, true));
        assert!(sleep(Duration::MAX).deadline() > start + 1000 * HOUR);
    });
}

#[test]
fn a_reset_moves_the_deadline_either_way_and_keeps_the_waiter() {
    on_virtual_time(|| async {
        for first in [SECOND, HOUR, Duration::MAX] {
            let (start, mut parked) = (now(), park(sleep(first)));
            parked.future.reset(start + 10 * SECOND);
            for _ in 0..10 {
                assert!(!parked.is_woken() || parked.poll().is_pending());
                sleep(SECOND).await;
            }
            parked.finish();
        }
    });
}

#[test]
fn a_busy_sibling_does_not_starve_a_sleep_that_is_due() {
    on_virtual_time(|| async {
        let has_ended = AtomicBool::new(false);
        let busy = async {
            let (sender, receiver) = channel::unbounded();
            while !has_ended.load(Ordering::Relaxed) {
                sender.try_send(()).unwrap();
                receiver.recv().await;
            }
        };
        let sleeper = async {
            sleep_until(now()).await;
            has_ended.store(true, Ordering::Relaxed);
        };
        join(busy, sleeper).await;
    });
}

#[test]
fn a_sleep_is_small_and_has_the_same_auto_traits_with_any_features() {
    fn size<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() -> usize {
        size_of::<T>()
    }
    assert!(size::<Sleep>() <= 40);
}
