//! The delays that each schedule gives.

use std::time::Duration;

use fibrant::{Schedule, Task, now};

use crate::parts::*;
use crate::support::polling::assert_panics;
use crate::support::{HOUR, SECOND, on_virtual_time};

fn delays(schedule: &Schedule<()>) -> impl Iterator<Item = Duration> + use<> {
    let mut recurrence = schedule.start();
    std::iter::from_fn(move || recurrence.next_delay(&()))
}

fn seconds(schedule: &Schedule<()>) -> Vec<u64> {
    delays(schedule).take(6).map(|delay| delay.as_secs()).collect()
}

/// The seconds at which runs start, if each takes as long as `lengths` says.
async fn starts(schedule: Schedule<()>, lengths: &'static [u32]) -> Vec<u64> {
    let (start, runs, (tx, rx)) = (now(), Count::default(), std::sync::mpsc::channel());
    let task = Task::new(move || {
        tx.send(start.elapsed().as_secs()).unwrap();
        after(lengths[runs.up() - 1], ())
    });
    task.repeat(schedule.max_attempts(lengths.len() as u64)).await.unwrap();
    rx.try_iter().collect()
}

#[test]
fn each_kind_of_backoff_has_its_delays_and_starts_afresh() {
    let exponential = Schedule::exponential(SECOND);
    assert_eq!(seconds(&exponential), [1, 2, 4, 8, 16, 32]);
    assert_eq!(seconds(&exponential.max_delay(5 * SECOND)), [1, 2, 4, 5, 5, 5]);
    assert_eq!(seconds(&Schedule::exponential_by(SECOND, 3.0).max_attempts(4)), [1, 3, 9]);
    assert_eq!(seconds(&Schedule::fibonacci(SECOND)), [1, 1, 2, 3, 5, 8]);
    assert_eq!(seconds(&Schedule::recurs(2)), [0, 0]);
    assert_eq!(seconds(&Schedule::recurs(0)), [0; 0]);
}

#[test]
fn both_takes_the_longer_delay_either_the_shorter_and_then_one_after_the_other() {
    let (growing, steady) =
        (Schedule::exponential(SECOND), Schedule::spaced(3 * SECOND).max_attempts(4));
    assert_eq!(seconds(&growing.clone().both(steady.clone())), [3, 3, 4]);
    assert_eq!(seconds(&growing.clone().either(steady.clone())), [1, 2, 3, 8, 16, 32]);
    assert_eq!(seconds(&steady.then(growing)), [3, 3, 3, 1, 2, 4]);
}

#[test]
fn capped_backoff_stays_at_its_cap_for_ten_thousand_steps() {
    for growing in [Schedule::exponential(SECOND), Schedule::fibonacci(SECOND)] {
        for schedule in [growing.clone(), growing.jittered()] {
            let capped = delays(&schedule.max_delay(HOUR)).take(10_000).skip(30);
            assert_eq!(capped.filter(|delay| *delay == HOUR).count(), 9_970);
        }
    }
}

#[test]
fn jitter_spreads_delays_from_half_to_one_and_a_half() {
    let all = Vec::from_iter(delays(&Schedule::spaced(10 * SECOND).jittered()).take(1000));
    let (shortest, longest) = (all.iter().min().unwrap(), all.iter().max().unwrap());
    assert!((5 * SECOND..6 * SECOND).contains(shortest), "{shortest:?}");
    assert!((14 * SECOND..=15 * SECOND).contains(longest), "{longest:?}");
}

#[test]
fn spaced_counts_from_the_end_of_a_run_and_fixed_keeps_the_beat() {
    on_virtual_time(|| async {
        let lengths = &[3, 25, 1, 1, 1];
        assert_eq!(starts(Schedule::spaced(10 * SECOND), lengths).await, [0, 13, 48, 59, 70]);
        assert_eq!(starts(Schedule::fixed(10 * SECOND), lengths).await, [0, 10, 35, 40, 50]);
    });
}

#[test]
fn no_run_starts_after_the_cap_on_elapsed_time() {
    on_virtual_time(|| async {
        let capped = Schedule::spaced(2 * SECOND).max_elapsed(6 * SECOND);
        assert_eq!(starts(capped.clone(), &[1; 9]).await, [0, 3, 6]);
        assert_eq!(starts(capped.clone().then(capped), &[1; 9]).await, [0, 3, 6, 9, 12]);
    });
}

#[test]
fn bad_arguments_are_refused_by_name() {
    assert_panics("`attempts`", || Schedule::<()>::forever().max_attempts(0));
    assert_panics("`factor`", || Schedule::<()>::exponential_by(SECOND, f64::NAN));
}
