//! The latest value, and waiting for the next.

use fibrant::select::select;
use fibrant::sync::{Latch, Watch};
use fibrant::{Effect, Either, fork, yield_now};
use futures::StreamExt;

use crate::support::polling::{assert_panics, park, ready, waiters};
use crate::support::{on_every_host, watchdog};

#[test]
fn each_watcher_gets_the_latest_value_once_and_then_the_end() {
    let watch = Watch::new(0);
    let mut first = watch.subscribe();
    park(first.changed()).cancel();
    let changed = park(first.changed());
    watch.set(1);
    assert_eq!(watch.replace(2), 1);
    assert_eq!(changed.finish(), Some(2));
    let mut second = first.clone();
    drop(watch.clone());
    assert!(!second.is_closed() && !second.has_changed());
    watch.update(|value| *value += 1);
    assert_eq!((first.get(), first.latest(), first.try_changed()), (3, 3, None));
    let end = park(first.changed());
    drop(watch);
    assert_eq!(end.finish(), None);
    assert_eq!([(); 2].map(|()| ready(second.next())), [Some(3), None]);
}

#[test]
fn a_change_that_loses_a_select_is_still_unseen() {
    let (watch, open) = (Watch::new(0), Latch::new(0));
    let mut watcher = watch.subscribe();
    let waiting = park(select(&mut watcher));
    watch.set(1);
    waiting.cancel();
    assert_eq!(ready(select((open.wait(), watcher.changed())).biased()), Either::Left(()));
    assert_eq!((ready(select(watcher.changed())), waiters(&watch)), (Some(1), 0));
}

#[test]
fn an_update_that_changes_nothing_wakes_nobody_and_one_that_panics_does() {
    watchdog(|| {
        let watch = Watch::new(0);
        let mut watcher = watch.subscribe();
        let changed = park(watcher.changed());
        assert!(!watch.update_if(|_| false) && !changed.is_woken());
        assert_panics("a `Watch` was used", || watch.update(|value| (*value = 1, watch.get())));
        assert_eq!(changed.finish(), Some(1));
    });
}

#[test]
fn closed_ends_with_the_last_watcher() {
    let watch = Watch::new(());
    ready(watch.closed());
    let watcher = watch.subscribe();
    let closed = park(watch.closed());
    drop(watcher.clone());
    assert_eq!((closed.is_woken(), watch.watcher_count()), (false, 1));
    drop(watcher);
    closed.finish();
}

#[test]
fn watchers_in_other_fibers_see_rising_values_and_the_last() {
    on_every_host(|| async {
        let watch = Watch::new(0);
        let (mut stream, mut waiter) = (watch.subscribe(), watch.subscribe());
        assert_eq!(waiter.wait_for(|&n| n == 0).await, Some(0));
        stream.mark_changed();
        let seen = fork(Effect::<Vec<_>>::from_future(stream.collect()));
        let found =
            fork(Effect::<_>::from_future(async move { waiter.wait_for(|&n| n > 50).await }));
        for n in 1..=50 {
            watch.set(n);
            yield_now().await;
        }
        drop(watch);
        let seen = seen.await.unwrap();
        assert!(seen.is_sorted_by(|a, b| a < b) && seen.last() == Some(&50));
        assert_eq!(found.await, Ok(None));
    });
}
