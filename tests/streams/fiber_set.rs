//! A set of fibers.

use fibrant::select::select;
use fibrant::supervisor::FiberSet;
use fibrant::{Effect, Either, channel, fork, sleep, wait_for_cleanup};
use futures::executor::block_on;
use futures::{FutureExt, StreamExt};

use crate::harness::{Error, endless, with_unobserved};
use crate::support::polling::{assert_panics, park};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, watchdog, workers};

#[test]
fn exits_come_as_fibers_end_and_a_failure_leaves_the_others_running() {
    on_virtual_time(|| async {
        let mut set = FiberSet::new();
        for (seconds, result) in [(3, Ok(3)), (1, Ok(1)), (2, Err("second"))] {
            set.fork(Effect::from_result(result).delay(SECOND * seconds));
        }
        assert!(set.try_next_exit().is_none() && set.next_exit().now_or_never().is_none());
        let exits = set.by_ref().map(|exit| exit.map_err(|cause| cause.into_failure().unwrap()));
        assert_eq!(exits.collect::<Vec<_>>().await, [Ok(1), Err("second"), Ok(3)]);
        set.fork(Effect::succeed(4)).ended().await;
        assert_eq!((set.len(), set.try_next_exit(), set.is_empty()), (1, Some(Ok(4)), true));
    });
}

#[test]
fn join_all_gives_every_value() {
    on_every_host(|| async {
        let set: FiberSet<u32, Error> = (0..200).map(|n| fork(async move { Ok(n) })).collect();
        let mut values = set.join_all().await.unwrap();
        values.sort_unstable();
        assert_eq!(values, Vec::from_iter(0..200));
    });
}

#[test]
fn join_all_fails_fast_with_every_failure_once_the_others_have_ended() {
    on_virtual_time(|| async {
        let (log, mut set) = (Log::default(), FiberSet::<(), Error>::new());
        set.fork(endless(&log, "idle"));
        set.fork(Effect::fail("first").delay(SECOND));
        set.fork(Effect::fail("second").delay(SECOND * 2).uninterruptible());
        let cause = set.join_all().sandbox().await.unwrap_err();
        assert_eq!(Vec::from_iter(cause.failures()), [&"first", &"second"]);
        assert!(!cause.is_interrupted() && log.has("idle stopped"));
    });
}

#[test]
fn interrupting_join_all_or_the_set_stops_its_fibers() {
    on_virtual_time(|| async {
        let (log, mut set) = (Log::default(), FiberSet::<(), Error>::new());
        set.fork(endless(&log, "one"));
        sleep(SECOND).await;
        set.interrupt_all();
        assert!(set.next_exit().await.unwrap().unwrap_err().is_interrupted_only());
        set.fork(endless(&log, "two"));
        assert_eq!(set.join_all().timeout(SECOND).await, Ok(None));
        assert_eq!(log.take(), ["one started", "one stopped", "two started", "two stopped"]);
    });
}

#[test]
fn dropping_it_stops_its_fibers_and_wait_for_cleanup_waits_for_them() {
    async fn drop_and_check(set: FiberSet<(), Error>, log: Log) {
        log.wait_for("one started").await;
        drop(set);
        wait_for_cleanup().await;
        assert!(log.has("one stopped"));
    }
    on_every_host(|| async {
        let log = Log::default();
        drop_and_check(FiberSet::from_iter([fork(endless(&log, "one"))]), log).await;
    });
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        block_on(drop_and_check(FiberSet::from_iter([runtime.spawn(endless(&log, "one"))]), log));
    });
}

#[test]
fn a_failure_that_is_not_taken_is_reported() {
    let (exit, lost) = with_unobserved(async {
        let mut set = FiberSet::<(), Error>::new();
        set.fork(Effect::fail("untaken")).ended().await;
        Ok(())
    });
    assert_eq!((exit, lost), (Ok(()), vec![r#""untaken""#.to_owned()]));
}

#[test]
fn a_select_gets_each_exit_once_and_then_none() {
    on_every_host(|| async {
        let (tx, rx) = channel::bounded(0);
        let mut set: FiberSet<u32, Error> =
            (0..50).map(|n| fork(tx.send_effect(n).or_die().widen().map(move |()| n))).collect();
        let (mut received, mut exited) = (0, 0);
        loop {
            match select((rx.recv(), &mut set)).await {
                Either::Left(n) => received += n.unwrap(),
                Either::Right(Some(exit)) => exited += exit.unwrap(),
                Either::Right(None) => break,
            }
        }
        assert_eq!((received, exited), (1225, 1225));
    });
}

/// A set whose one fiber ended in the same moment as another branch won its select.
async fn after_losing(result: Result<u32, Error>) -> FiberSet<u32, Error> {
    let (tx, rx) = channel::bounded(0);
    let mut set = FiberSet::new();
    let fiber = set.fork(Effect::from_result(result).delay(SECOND));
    let mut waiting = park(select((&mut set, rx.recv())).biased());
    tx.try_send(()).unwrap();
    fiber.ended().await;
    assert!(matches!(waiting.poll(), std::task::Poll::Ready(Either::Right(_))));
    drop(waiting);
    set
}

#[test]
fn a_set_that_loses_a_select_keeps_the_exit() {
    let (exit, lost) = with_unobserved(async {
        let mut set = after_losing(Ok(1)).await;
        assert_eq!((set.len(), set.next_exit().await, set.len()), (1, Some(Ok(1)), 0));
        drop(after_losing(Err("untaken")).await);
        after_losing(Ok(2)).await.join_all().await
    });
    assert_eq!((exit, lost), (Ok(vec![2]), vec![r#""untaken""#.to_owned()]));
}

#[test]
fn a_cancelled_select_leaves_no_waker_in_the_set() {
    watchdog(|| {
        let runtime = workers(1);
        let mut set = FiberSet::<()>::from_iter([runtime.spawn(Effect::never())]);
        assert_eq!(select(&mut set).try_now(), None);
        park(select(&mut set)).cancel();
    });
}

#[test]
fn misuse_is_named() {
    watchdog(|| {
        let (runtime, mut set) = (workers(1), FiberSet::<()>::new());
        assert_panics("Runtime::spawn", || set.fork(Effect::unit()));
        let mut fiber = runtime.spawn(Effect::unit());
        block_on(&mut fiber).unwrap();
        assert_panics("after it had given its exit", || set.insert(fiber));
    });
}
