//! `zip_par`, `for_each_par` and their kin.

use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, FiberHandle, now};
use proptest::prelude::{Strategy, proptest};

use crate::parts::*;
use crate::support::polling::{assert_panics, count_polls};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, run, yield_times};

#[test]
fn branches_run_side_by_side_and_their_values_keep_the_order_of_the_input() {
    async fn wait(seconds: u32) -> Result<u32, Error> {
        after(seconds, seconds).await
    }
    on_virtual_time(|| async {
        let start = now();
        assert_eq!(after(3, 'a').zip_par(wait(1)).await, Ok(('a', 1)));
        assert_eq!(Effect::for_each_par([3, 1, 2], wait).await, Ok(vec![3, 1, 2]));
        assert_eq!(Effect::all([wait(3), wait(2)]).await, Ok(vec![3, 2]));
        assert_eq!(Effect::for_each_par([], wait).await, Ok(vec![]));
        assert_eq!(start.elapsed(), 9 * SECOND);
    });
}

proptest! {
    #[test]
    fn values_keep_their_order_however_the_branches_end(
        delays in proptest::collection::vec((0..8u32).prop_map(|n| n * n * n), 0..60),
        limit in 1..70usize,
    ) {
        let expected = Vec::from_iter(0..delays.len());
        let items = delays.into_iter().enumerate();
        let work = Effect::for_each_par_n(items, limit, |(index, delay)| after(delay, index));
        assert_eq!(TestRuntime::new(0).block_on(work), Ok(expected));
    }
}

#[test]
fn the_first_failure_stops_the_siblings_and_waits_for_them() {
    on_every_host(|| async {
        let log = Log::default();
        let failure = upon::<()>(&log, "sibling runs", Effect::fail("error"));
        let work = endless::<()>(&log, "sibling").zip_par(failure);
        assert_eq!(errors(work.sandbox().await), ["error"]);
        assert_eq!(log.take(), ["sibling runs", "sibling ended"]);
    });
}

#[test]
fn the_caller_is_not_woken_for_a_success_that_leaves_it_nothing_to_do() {
    let polls = run(Effect::<_>::from_future(async {
        let (_, of_many) = count_polls(Effect::all([1, 2, 3, 4, 5].map(nap))).await;
        let (_, of_two) = count_polls(nap(1).zip_par(nap(2))).await;
        [of_many, of_two]
    }));
    assert_eq!(polls, Ok([2, 2]));
}

#[test]
fn a_failure_after_some_successes_stops_the_rest_at_once() {
    on_virtual_time(|| async {
        let start = now();
        let branches = [after(1, ()), after(2, ()), fail_after(3, "error"), after(9, ())];
        assert_eq!(errors(Effect::all(branches).sandbox().await), ["error"]);
        assert_eq!(start.elapsed(), 3 * SECOND);
    });
}

#[test]
fn a_sibling_that_fails_while_it_is_stopped_adds_to_the_cause() {
    on_virtual_time(|| async {
        let work = Effect::all([failing_to_stop::<()>("second"), fail_after(1, "first")]);
        assert_eq!(errors(work.sandbox().await), ["first", "second"]);
    });
}

#[test]
fn the_bounded_form_pulls_an_item_only_when_there_is_room() {
    on_every_host(|| async {
        let held = Count::default();
        let pulled = held.clone();
        let items = (0..50).inspect(move |_| assert!(pulled.up() <= 3));
        let work = Effect::for_each_par_n(items, 3, move |item| {
            let held = held.clone();
            Work::from_future(async move {
                yield_times(item % 4).await;
                held.down();
                item
            })
        });
        assert_eq!(work.await, Ok(Vec::from_iter(0..50)));
    });
}

#[test]
fn a_slow_item_does_not_keep_the_other_places_idle() {
    on_virtual_time(|| async {
        let start = now();
        let delays = std::iter::once(10).chain([1; 10]);
        Effect::for_each_par_n(delays, 2, |delay| after(delay, ())).await.unwrap();
        assert_eq!(start.elapsed(), 10 * SECOND);
    });
}

#[test]
fn a_failure_ends_an_endless_input() {
    on_every_host(|| async {
        let check = |item| Work::from_result(if item == 100 { Err("error") } else { Ok(item) });
        assert_eq!(Effect::for_each_par_n(0..u64::MAX, 4, check).await, Err("error"));
        assert_eq!(Effect::for_each_par_n(0.., 4, check).await, Err("error"));
    });
}

#[test]
fn a_panic_in_the_function_or_the_input_is_a_defect_and_stops_the_siblings() {
    on_every_host(|| async {
        for panics_in_input in [false, true] {
            let log = Log::default();
            let inner = log.clone();
            let items = (0..5).inspect(move |item| assert!(!panics_in_input || *item < 2, "third"));
            let work = Effect::for_each_par(items, move |item| {
                assert!(item < 2, "third");
                Work::<()>::never().ensuring(inner.note_later("ended"))
            });
            let exit = work.sandbox().await;
            assert_eq!(exit.as_ref().unwrap_err().reasons().len(), 1);
            assert_eq!(defect(exit), "third");
            assert_eq!(log.take(), ["ended"; 2]);
        }
    });
}

#[test]
fn a_limit_of_zero_is_refused_by_name() {
    assert_panics("`limit`", || Effect::for_each_par_n(0..1, 0, Work::succeed));
}

#[test]
fn every_branch_has_ended_wherever_the_bounded_form_is_interrupted() {
    at_every_point(
        |log| {
            let (log, over) = (log.clone(), log.note("over"));
            let work = Effect::for_each_par_n(0..4, 2, move |item| {
                log.push("forked");
                pause().map(move |()| item).ensuring(log.note_later("ended"))
            });
            work.ensuring(over)
        },
        |exit, events| {
            let count = |event: &str| events.iter().filter(|other| *other == event).count();
            let is_tidy = count("forked") == count("ended") && events.last().unwrap() == "over";
            is_tidy && (is_interrupted(exit) || *exit == Ok(vec![0, 1, 2, 3]))
        },
    );
}

#[test]
fn all_settled_gives_every_exit_even_of_a_branch_that_interrupts_itself() {
    on_virtual_time(|| async {
        let quits = Effect::sync(|| FiberHandle::current().unwrap().interrupt());
        let sides = [
            after(2, 1),
            Effect::fail("error"),
            Effect::die("defect"),
            quits.flat_map(|()| after(1, 2)),
        ];
        let Ok(exits) = Effect::all_settled(sides).await;
        let [value, error, died, quit] = exits.try_into().unwrap();
        assert_eq!((value, error), (Ok(1), Err(Cause::fail("error"))));
        assert_eq!(defect(died), "defect");
        assert!(is_interrupted(&quit));
    });
}

#[test]
fn an_interrupted_all_settled_loses_no_defect_and_no_failed_cleanup() {
    let sides = [
        Work::<()>::never(),
        Effect::fail("plain"),
        Effect::die("defect"),
        failing_to_stop("late"),
    ];
    let (exit, reports) = with_reports(Effect::all_settled(sides).timeout(SECOND).widen());
    assert_eq!(defect(exit), "defect");
    assert!(
        matches!(&reports[..], [report] if report.contains("late") && !report.contains("plain"))
    );
}
