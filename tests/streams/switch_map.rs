//! A map in which each item supersedes the one before it.

use fibrant::stream::{self, EffectStreamExt};
use fibrant::sync::Ref;
use fibrant::{Effect, sleep, wait_for_cleanup};
use futures::stream::iter;
use futures::{Stream, StreamExt};

use crate::harness::{Error, endless, in_and_out_of_fibers, with_unobserved};
use crate::support::{HOUR, Log, SECOND, on_virtual_time};

type Job = Effect<u32, Error>;

fn every_two_seconds(jobs: impl Into<Vec<Job>>) -> impl Stream<Item = Job> {
    iter(jobs.into()).then(|job| async { (sleep(2 * SECOND).await, job).1 })
}

fn after(seconds: u32, value: u32) -> Job {
    Effect::succeed(value).delay(seconds * SECOND)
}

#[test]
fn an_item_interrupts_the_running_effect_and_the_last_runs_to_its_end() {
    on_virtual_time(|| async {
        let input = every_two_seconds([after(1, 1), after(3, 2), after(60, 3)]);
        assert_eq!(stream::switch_map(input, |job| job).run_collect().await, Ok(vec![1, 3]));
    });
}

#[test]
fn the_superseded_effect_has_cleaned_up_before_the_next_is_made() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let (watched, jobs) = (log.clone(), log.clone());
        let second = async move { (watched.wait_for("first started").await, 2).1 };
        let results =
            stream::switch_map(iter([1]).chain(futures::stream::once(second)), move |n| {
                jobs.push(format!("made {n}"));
                if n == 1 { endless(&jobs, "first") } else { Effect::succeed(n) }
            });
        assert_eq!(results.collect::<Vec<_>>().await, [Ok(2)]);
        assert_eq!(log.take(), ["made 1", "first started", "first stopped", "made 2"]);
    });
}

#[test]
fn a_superseded_effect_that_gets_to_its_end_has_its_value_or_error_delivered() {
    on_virtual_time(|| async {
        let failing = Effect::fail("late").delay(9 * SECOND).uninterruptible();
        let first = after(3, 1).uninterruptible();
        let input = every_two_seconds([first, after(0, 2), failing, after(0, 4)]);
        let results = stream::switch_map(input, |job| job).collect::<Vec<_>>().await;
        assert_eq!(results, [Ok(1), Ok(2), Err("late")]);
    });
}

#[test]
fn a_busy_consumer_holds_the_work_back_and_loses_nothing() {
    on_virtual_time(|| async {
        let made = Ref::new(0);
        let count = made.clone();
        let mut results = stream::switch_map(iter(1..=9), move |n| {
            count.set(n);
            Job::succeed(n)
        });
        assert_eq!(results.next().await, Some(Ok(1)));
        sleep(HOUR).await;
        assert_eq!(made.get(), 3);
        assert_eq!(results.run_collect().await, Ok(Vec::from_iter(2..=9)));
    });
}

#[test]
fn an_upstream_failure_comes_after_the_result_of_the_running_effect() {
    on_virtual_time(|| async {
        for end in [Effect::fail("broken"), Effect::die("broken")] {
            let input = stream::from_producer(1, |out| out.emit_effect(7).flat_map(|()| end));
            let mut results = stream::switch_map(input, |n| Job::from_result(n).delay(SECOND));
            assert_eq!(results.next().await, Some(Ok(7)));
            let cause = results.run_collect().sandbox().await.unwrap_err();
            assert!(cause.to_string().contains("broken"), "{cause}");
        }
    });
}

#[test]
fn dropping_it_stops_the_effect_and_then_the_source() {
    on_virtual_time(|| async {
        let log = Log::default();
        let idle = Effect::never().ensuring(log.note("source"));
        let input = stream::from_producer(1, |out| out.emit_effect::<Error>(1).flat_map(|()| idle));
        let jobs = log.clone();
        let mut results = stream::switch_map(input, move |_| {
            Job::never().ensuring(jobs.note("item").delay(HOUR))
        });
        assert!(futures::poll!(results.next()).is_pending());
        sleep(SECOND).await;
        drop(results);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["item", "source"]);
    });
}

#[test]
fn a_failure_that_is_not_read_is_reported() {
    let (exit, lost) = with_unobserved(async {
        let input = iter([Job::succeed(1), Job::fail("unread")]);
        let mut results = stream::switch_map(input, |job| job);
        let first = results.next().await.transpose();
        sleep(SECOND).await;
        first
    });
    assert_eq!((exit, lost), (Ok(Some(1)), vec![r#""unread""#.to_owned()]));
}
