//! A fixed beat, combined with other schedules.

use std::sync::mpsc;

use fibrant::{Effect, Schedule, Task, now, sleep};

use crate::support::{SECOND, on_virtual_time};

fn fixed(seconds: u32) -> Schedule<()> {
    Schedule::fixed(seconds * SECOND)
}

/// `times` delays of `seconds` each.
fn spaced(seconds: u32, times: u64) -> Schedule<()> {
    Schedule::spaced(seconds * SECOND).max_attempts(times + 1)
}

/// The seconds at which the first `count` runs start, if each takes `length` seconds.
async fn starts(schedule: Schedule<()>, length: u32, count: u64) -> Vec<u64> {
    let (start, (sender, seen)) = (now(), mpsc::channel());
    let task = Task::new(move || {
        sender.send(start.elapsed().as_secs()).unwrap();
        Effect::<()>::from_future(sleep(length * SECOND))
    });
    task.repeat(schedule.max_attempts(count)).await.unwrap();
    seen.try_iter().collect()
}

#[test]
fn either_leaves_a_beat_that_was_not_reached_due() {
    on_virtual_time(|| async {
        assert_eq!(starts(fixed(60).either(spaced(1, 3)), 0, 6).await, [0, 1, 2, 3, 60, 120]);
        assert_eq!(starts(fixed(3).either(fixed(5)), 0, 9).await, [0, 3, 5, 6, 9, 10, 12, 15, 18]);
    });
}

#[test]
fn a_beat_that_passes_during_an_early_run_is_made_up_at_once() {
    on_virtual_time(|| async {
        assert_eq!(starts(fixed(10).either(spaced(5, 1)), 3, 4).await, [0, 8, 11, 20]);
    });
}

#[test]
fn a_cap_on_the_delay_leaves_the_beat_due() {
    on_virtual_time(|| async {
        let capped = fixed(25).max_delay(10 * SECOND);
        assert_eq!(starts(capped, 0, 7).await, [0, 10, 20, 25, 35, 45, 50]);
    });
}

#[test]
fn a_run_that_both_holds_back_stands_for_the_beats_before_it() {
    on_virtual_time(|| async {
        let slow_at_first = spaced(25, 1).then(Schedule::forever());
        assert_eq!(starts(fixed(10).both(slow_at_first), 0, 4).await, [0, 25, 30, 40]);
    });
}

#[test]
fn a_beat_after_then_counts_from_the_switch_and_is_kept_there() {
    on_virtual_time(|| async {
        let later = spaced(7, 1).then(fixed(10).either(spaced(1, 2)));
        assert_eq!(starts(later, 0, 6).await, [0, 7, 8, 9, 17, 27]);
        let inside = spaced(7, 1).then(fixed(10)).either(spaced(2, 3));
        assert_eq!(starts(inside, 0, 6).await, [0, 2, 4, 6, 12, 22]);
    });
}

#[test]
fn jitter_moves_each_beat_and_neither_repeats_nor_drops_one() {
    on_virtual_time(|| async {
        let last = *starts(fixed(100).jittered(), 0, 51).await.last().unwrap();
        assert!((4900..=5100).contains(&last), "{last}");
        let hurried = starts(fixed(100).jittered().either(spaced(1, 3)), 0, 5).await;
        assert!((51..=149).contains(&hurried[4]), "{hurried:?}");
    });
}

#[test]
fn a_loop_that_does_not_sleep_is_given_one_beat_after_another() {
    on_virtual_time(|| async {
        let mut recurrence = spaced(30, 1).then(fixed(10)).start();
        assert_eq!(
            [(); 4].map(|()| recurrence.next_delay(&()).unwrap().as_secs()),
            [30, 10, 20, 30]
        );
    });
}
