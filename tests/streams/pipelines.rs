//! What a pipeline delivers before it fails, and the order in which its stages stop.

use std::sync::mpsc;

use fibrant::stream::{self, EffectStreamExt, FiberStream};
use fibrant::sync::Ref;
use fibrant::{Cause, Effect, FiberHandle, fork, sleep, wait_for_cleanup};
use futures::stream::{BoxStream, iter, once, pending};
use futures::{Stream, StreamExt};

use crate::harness::{Error, endless, in_and_out_of_fibers};
use crate::map_par::map;
use crate::support::polling::{poll_with, waker_calling};
use crate::support::{
    HOUR, Log, SECOND, on_every_host, on_virtual_time, watchdog, workers, yield_times,
};

type Item = Result<u32, Error>;

/// Emits 0, 1 and 2, and then does `end`.
fn numbers(end: Effect<(), Error>) -> FiberStream<u32, Error> {
    stream::from_producer(4, |out| {
        Effect::for_each(0..3, move |n| out.emit_effect(n)).flat_map(|_| end)
    })
}

/// Fails at once on an error, and takes a while over a number.
fn slowly(item: Item) -> Effect<u32, Error> {
    Effect::new(async move {
        let n = item?;
        yield_times(20).await;
        Ok(n)
    })
}

async fn until_failure(
    items: impl Stream<Item = Item> + Send + 'static,
) -> (Vec<u32>, Cause<Error>) {
    let seen = Ref::new(Vec::new());
    let sink = seen.clone();
    let all = items.run_for_each(move |n| sink.update_effect(move |seen| seen.push(n)));
    let cause = all.sandbox().await.unwrap_err();
    let mut seen = seen.get();
    seen.sort_unstable();
    (seen, cause)
}

#[test]
fn the_items_before_an_upstream_failure_come_through_every_stage() {
    on_every_host(|| async {
        let three = || iter(0..3).map(Ok);
        for is_ordered in [true, false] {
            let inputs: [BoxStream<'_, Item>; 4] = [
                numbers(Effect::fail("broken")).boxed(),
                numbers(Effect::die("broken")).boxed(),
                three().chain(once(Effect::die("broken").into_future())).boxed(),
                three().chain(once(async { panic!("broken") })).boxed(),
            ];
            for input in inputs {
                let first = map(is_ordered, input, 8, slowly);
                let (seen, cause) = until_failure(map(is_ordered, first, 8, slowly)).await;
                assert_eq!((seen, cause.reasons().len()), (vec![0, 1, 2], 1));
                assert!(cause.to_string().contains("broken"), "{cause}");
            }
        }
    });
}

#[test]
fn the_items_before_a_panic_in_the_function_are_delivered() {
    on_every_host(|| async {
        for is_ordered in [true, false] {
            let results = map(is_ordered, iter(0..), 8, |n| {
                assert!(n < 3, "no job for it");
                slowly(Ok(n))
            });
            let (seen, cause) = until_failure(results).await;
            assert_eq!((seen, cause.defect().unwrap().message()), (vec![0, 1, 2], "no job for it"));
        }
    });
}

#[test]
fn failures_are_in_the_order_of_the_input() {
    on_virtual_time(|| async {
        let results = map(true, numbers(Effect::die("source")), 8, |n| match n {
            Ok(1) => Effect::fail("first").delay(2 * SECOND),
            Ok(2) => Effect::fail("second").delay(SECOND),
            n => Effect::from_result(n),
        });
        let (seen, cause) = until_failure(results).await;
        assert_eq!((seen, Vec::from_iter(cause.failures())), (vec![0], vec![&"first", &"second"]));
        assert!(matches!(cause.reasons(), [_, _, fibrant::Reason::Die(_)]));
    });
}

#[test]
fn no_item_starts_once_one_has_failed() {
    on_virtual_time(|| async {
        for is_ordered in [true, false] {
            let started = Ref::new(0);
            let count = started.clone();
            let results = map(is_ordered, iter(0..99), 4, move |n| {
                count.update(|started| *started += 1);
                match n {
                    3 => Effect::fail("bad").delay(SECOND),
                    n => Effect::succeed(n).delay((n + 2) * SECOND),
                }
            });
            assert_eq!((results.run_collect().await, started.get()), (Err("bad"), 4));
        }
    });
}

#[test]
fn an_item_that_was_being_read_when_another_failed_does_not_start() {
    watchdog(|| {
        let ((reading, is_reading), (ending, has_ended)) = (mpsc::channel(), mpsc::channel());
        let input = iter(0..2).inspect(move |n| {
            if *n == 1 {
                reading.send(()).unwrap();
                let _watch = has_ended.recv().unwrap();
                has_ended.recv().unwrap();
            }
        });
        let mut first = Some(Effect::attempt(move || {
            is_reading.recv().unwrap();
            let (mut watch, again) = (FiberHandle::current().unwrap().ended(), ending.clone());
            let _ = poll_with(&mut watch, &waker_calling(move || _ = again.send(None)));
            ending.send(Some(watch)).unwrap();
            Err("bad")
        }));
        let results = map(true, input, 2, move |_| first.take().expect("a second item started"));
        assert_eq!(workers(2).block_on(results.run_collect()), Err(Cause::fail("bad")));
    });
}

/// Three stages that each have an item in progress. The later a stage, the slower its cleanup.
fn three_stages(log: &Log, is_ordered: bool) -> impl Stream<Item = Item> + Send + use<> {
    let stage = |input: BoxStream<'static, Item>, stuck_at, name: &'static str| {
        let log = log.clone();
        map(is_ordered, input, 8, move |n| match n {
            Ok(n) if n == stuck_at => {
                let slow = Effect::from_future(yield_times(u64::from(3 - n) * 10));
                let started = log.note(format!("{name} started")).widen();
                let stuck = started.flat_map(|()| Effect::never());
                stuck.ensuring(slow).ensuring(log.note(name))
            }
            n => Effect::from_result(n),
        })
    };
    let source = numbers(endless(log, "source")).boxed();
    stage(stage(source, 2, "first").boxed(), 1, "second")
}

async fn until_all_started(log: &Log) {
    for name in ["source", "first", "second"] {
        log.wait_for(&format!("{name} started")).await;
    }
    log.take();
}

const FROM_THE_CONSUMERS_END: [&str; 3] = ["second", "first", "source stopped"];

#[test]
fn a_dropped_pipeline_stops_from_the_consumers_end() {
    in_and_out_of_fibers(|| async {
        for is_ordered in [true, false] {
            let log = Log::default();
            let mut results = three_stages(&log, is_ordered);
            assert_eq!(results.next().await, Some(Ok(0)));
            until_all_started(&log).await;
            drop(results);
            wait_for_cleanup().await;
            assert_eq!(log.take(), FROM_THE_CONSUMERS_END);
        }
    });
}

#[test]
fn a_pipeline_that_times_out_stops_from_the_consumers_end() {
    on_virtual_time(|| async {
        for is_ordered in [true, false] {
            let log = Log::default();
            let all = fork(three_stages(&log, is_ordered).run_collect().timeout(HOUR));
            until_all_started(&log).await;
            assert_eq!(all.await, Ok(None));
            assert_eq!(log.take(), FROM_THE_CONSUMERS_END);
        }
    });
}

#[test]
fn a_pipeline_whose_last_stage_fails_stops_from_the_consumers_end() {
    on_every_host(|| async {
        for is_ordered in [true, false] {
            let log = Log::default();
            let seen = log.clone();
            let results = map(is_ordered, three_stages(&log, is_ordered), 2, move |_| {
                let log = seen.clone();
                Effect::new(async move {
                    until_all_started(&log).await;
                    Err("bad")
                })
            });
            assert_eq!(results.run_collect().await, Err("bad"));
            assert_eq!(log.take(), FROM_THE_CONSUMERS_END);
        }
    });
}

#[test]
fn a_foreign_input_outlasts_the_items_whether_it_has_ended_waits_or_awaits_an_effect() {
    on_virtual_time(|| async {
        let log = Log::default();
        let held = |rest: BoxStream<'static, u32>| {
            let guard = log.on_drop("source");
            iter([1]).chain(rest).inspect(move |_| _ = std::ptr::from_ref(&guard)).boxed()
        };
        let awaiting = Effect::<u32>::never().ensuring(log.note("source")).into_future();
        let awaiting = iter([1]).chain(once(awaiting).map(Result::unwrap)).boxed();
        for input in [held(iter([]).boxed()), held(pending().boxed()), awaiting] {
            let jobs = log.clone();
            let mut results = map(true, input, 2, move |_| {
                Effect::never().ensuring(jobs.note("item").delay(HOUR))
            });
            assert!(futures::poll!(results.next()).is_pending());
            sleep(SECOND).await;
            drop(results);
            wait_for_cleanup().await;
            assert_eq!(log.take(), ["item", "source"]);
        }
    });
}

#[test]
fn a_stage_that_is_interrupted_by_another_does_not_look_finished() {
    on_every_host(|| async {
        let results = map(true, iter(0..), 2, |_| {
            FiberHandle::current().unwrap().interrupt();
            Effect::never()
        });
        assert!(results.run_collect().sandbox().await.unwrap_err().is_interrupted_only());
    });
}
