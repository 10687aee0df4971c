//! The bounded parallel map.

use fibrant::stream::{self, EffectStreamExt, MapPar};
use fibrant::sync::Ref;
use fibrant::{Effect, now, sleep, wait_for_cleanup};
use futures::stream::iter;
use futures::{Stream, StreamExt, TryStreamExt};

use crate::harness::{Error, endless, in_and_out_of_fibers, with_unobserved};
use crate::support::polling::{CallOnDrop, assert_panics};
use crate::support::{HOUR, Log, SECOND, on_virtual_time, yield_times};

pub fn map<S: Stream + Send + 'static>(
    is_ordered: bool,
    input: S,
    limit: usize,
    f: impl FnMut(S::Item) -> Effect<u32, Error> + Send + 'static,
) -> MapPar<u32, Error> {
    if is_ordered { input.map_par(limit, f) } else { input.map_par_unordered(limit, f) }
}

fn after_seconds(seconds: u32) -> Effect<u32, Error> {
    Effect::succeed(seconds).delay(SECOND * seconds)
}

#[test]
fn every_item_is_mapped_once() {
    in_and_out_of_fibers(|| async {
        for (is_ordered, limit) in [(true, 1), (true, 7), (false, 7), (false, usize::MAX)] {
            let job = |n| Effect::from_future(yield_times(u64::from(n) % 3)).map(move |()| n);
            let mut all: Vec<_> =
                map(is_ordered, iter(0..60), limit, job).try_collect().await.unwrap();
            if !is_ordered {
                all.sort_unstable();
            }
            assert_eq!(all, Vec::from_iter(0..60));
        }
    });
}

#[test]
fn items_run_side_by_side_and_come_in_input_order_or_as_they_end() {
    on_virtual_time(|| async {
        for (is_ordered, expected) in [(true, [3, 1, 2]), (false, [1, 2, 3])] {
            let start = now();
            let all = map(is_ordered, iter([3, 1, 2]), 3, after_seconds).run_collect().await;
            assert_eq!((all, start.elapsed()), (Ok(expected.to_vec()), SECOND * 3));
        }
    });
}

#[test]
fn work_goes_on_up_to_the_limit_while_the_consumer_is_busy() {
    on_virtual_time(|| async {
        for is_ordered in [true, false] {
            let (read, done) = (Ref::new(0), Ref::new(0));
            let (reads, ends) = (read.clone(), done.clone());
            let input = iter(1..).inspect(move |n| reads.set(*n));
            let mut results = map(is_ordered, input, 4, move |n| {
                let count = ends.update_effect(|done| *done += 1);
                after_seconds(n).tap(|_| count)
            });
            assert_eq!(results.next().await, Some(Ok(1)));
            sleep(HOUR).await;
            assert_eq!((read.get(), done.get()), (5, 5));
            drop(results);
            wait_for_cleanup().await;
            assert_eq!(read.get(), 5, "the input was read after the drop");
        }
    });
}

#[test]
fn results_do_not_wait_for_an_idle_input() {
    in_and_out_of_fibers(|| async {
        for is_ordered in [true, false] {
            let input = iter([1]).chain(futures::stream::pending());
            assert_eq!(map(is_ordered, input, 4, Effect::succeed).next().await, Some(Ok(1)));
        }
    });
}

#[test]
fn a_failure_stops_the_other_items_and_in_order_comes_in_its_turn() {
    on_virtual_time(|| async {
        for (is_ordered, expected) in [(true, vec![Ok(5), Err("bad")]), (false, vec![Err("bad")])] {
            let log = Log::default();
            let jobs = [after_seconds(5), Effect::fail("bad").delay(SECOND), endless(&log, "last")];
            assert_eq!(
                map(is_ordered, iter(jobs), 3, |job| job).collect::<Vec<_>>().await,
                expected
            );
            assert_eq!(log.take(), ["last started", "last stopped"]);
        }
    });
}

#[test]
fn a_defect_in_an_item_that_is_being_stopped_joins_the_cause() {
    on_virtual_time(|| async {
        for is_ordered in [true, false] {
            let jobs =
                [Effect::fail("bad").delay(SECOND), Effect::never().ensuring(Effect::die("worse"))];
            let results = map(is_ordered, iter(jobs), 2, |job| job).run_collect();
            let cause = results.sandbox().await.unwrap_err();
            assert_eq!(
                (cause.failure(), cause.defect().unwrap().message()),
                (Some(&"bad"), "worse")
            );
        }
    });
}

#[test]
fn dropping_it_stops_the_items_and_the_producer_upstream() {
    in_and_out_of_fibers(|| async {
        for is_ordered in [true, false] {
            let log = Log::default();
            let (jobs, idle) = (log.clone(), endless(&log, "producer"));
            let input = stream::from_producer(2, |out| {
                out.emit_effect(0).zip(out.emit_effect(1)).flat_map(|_| idle)
            });
            let mut results = map(is_ordered, input, 2, move |n| match n {
                Ok(0) => Effect::succeed(0),
                _ => endless(&jobs, "item"),
            });
            assert_eq!(results.next().await, Some(Ok(0)));
            log.wait_for("item started").await;
            log.wait_for("producer started").await;
            drop(results);
            wait_for_cleanup().await;
            assert!(log.has("item stopped") && log.has("producer stopped"));
        }
    });
}

#[test]
fn a_failure_that_waits_for_its_turn_is_reported_if_the_stream_is_dropped() {
    let (exit, lost) = with_unobserved(async {
        let jobs = [after_seconds(1), Effect::never(), Effect::fail("behind")];
        map(true, iter(jobs), 3, |job| job).try_next().await
    });
    assert_eq!((exit, lost), (Ok(Some(1)), vec![r#""behind""#.to_owned()]));
}

#[test]
fn a_failure_is_reported_if_the_destructor_of_the_input_panics() {
    let (exit, lost) = with_unobserved(async {
        let bomb = CallOnDrop(Box::new(|| panic!("cleanup broke")));
        let input = iter(0..).inspect(move |_| _ = format!("{bomb:?}"));
        map(true, input, 1, |_| Effect::fail("bad")).try_next().await
    });
    assert_eq!(exit.unwrap_err().defect().unwrap().message(), "cleanup broke");
    assert_eq!(lost, [r#""bad""#]);
}

#[test]
fn a_stream_that_its_own_fiber_drops_reads_no_more_and_ends() {
    on_virtual_time(|| async {
        let (slot, read) = (Ref::new(None), Ref::new(0));
        let (owner, reads) = (slot.clone(), read.clone());
        let input = iter(1..).inspect(move |n| reads.set(*n));
        let mut results = map(true, input, 3, move |n| {
            owner.set(None);
            after_seconds(n)
        });
        while read.get() == 0 {
            assert!(futures::poll!(results.next()).is_pending());
            slot.set(Some(results));
            fibrant::yield_now().await;
            let Some(alive) = slot.replace(None) else { break };
            results = alive;
        }
        sleep(HOUR).await;
        assert_eq!(read.get(), 1);
    });
}

#[test]
fn a_limit_of_zero_is_refused() {
    assert_panics("`limit`", || map(true, iter([1]), 0, after_seconds));
    assert_panics("`limit`", || map(false, iter([1]), 0, after_seconds));
}
