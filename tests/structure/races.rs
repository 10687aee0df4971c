//! Races, and `until`.

use fibrant::sync::Latch;
use fibrant::{Effect, Either, fork, now, sleep};

use crate::parts::*;
use crate::support::{Log, SECOND, on_every_host, on_virtual_time};

#[test]
fn race_gives_the_first_success_and_race_first_the_first_to_end() {
    on_virtual_time(|| async {
        assert_eq!(after(2, "slow").race(after(1, "quick")).await, Ok("quick"));
        assert_eq!(fail_after(1, "down").race(async { after(2, "up").await }).await, Ok("up"));
        assert_eq!(fail_after(1, "down").race_first(after(2, "up")).await, Err("down"));
        assert_eq!(after(2, 'a').race_either(after(1, 1)).await, Ok(Either::Right(1)));
        assert_eq!(after(1, 'a').race_either(after(2, 1)).await, Ok(Either::Left('a')));
        let sides = || [after(3, 3), fail_after(1, "down"), after(2, 2)];
        assert_eq!(Effect::any(sides()).await, Ok(2));
        assert_eq!(Effect::race_all(sides()).await, Err("down"));
    });
}

#[test]
fn a_race_returns_only_after_its_loser_has_ended() {
    on_every_host(|| async {
        for race in [Work::race, Work::race_first] {
            let log = Log::default();
            let winner = upon(&log, "loser runs", Effect::succeed(1));
            assert_eq!(race(endless(&log, "loser"), winner).await, Ok(1));
            assert_eq!(log.take(), ["loser runs", "loser ended"]);
        }
    });
}

#[test]
fn a_race_does_not_wait_for_a_disconnected_loser() {
    on_virtual_time(|| async {
        let start = now();
        let loser = Effect::never().ensuring(nap(60)).disconnect();
        assert_eq!((loser.race(after(1, 1)).await, start.elapsed()), (Ok(1), SECOND));
    });
}

#[test]
fn when_every_side_fails_the_cause_holds_all_failures_and_a_handler_gets_the_first() {
    on_virtual_time(|| async {
        let race = || Work::<()>::any([fail_after(3, "a"), fail_after(1, "b"), fail_after(2, "c")]);
        assert_eq!(errors(race().sandbox().await), ["a", "b", "c"]);
        assert_eq!(race().await, Err("a"));
        assert_eq!(race().map(|()| "").recover(|first| first).await, Ok("a"));
    });
}

#[test]
fn a_typed_handler_is_skipped_when_one_side_died() {
    on_every_host(|| async {
        let race = Work::fail("error").race(Effect::die("defect")).recover(|_| ());
        let cause = race.sandbox().await.unwrap_err();
        assert_eq!((cause.failure(), cause.reasons().len()), (Some(&"error"), 2));
    });
}

#[test]
fn a_race_leaves_its_own_interruptions_out_of_its_cause() {
    on_every_host(|| async {
        let race = Work::<()>::never().race_first(Effect::fail("error"));
        assert_eq!(errors(race.sandbox().await), ["error"]);
    });
}

#[test]
fn a_losers_defect_or_failed_cleanup_is_reported_once() {
    let losers = [
        Effect::die("broken"),
        Effect::never().ensuring(Effect::die("broken")),
        failing_to_stop("broken"),
        failing_to_stop::<()>("broken").zip_par(Work::<()>::never()).map(|_| 0),
    ];
    for loser in losers {
        let (exit, reports) = with_reports(loser.race(after(1, 1)));
        assert_eq!(exit, Ok(1));
        assert!(matches!(&reports[..], [report] if report.contains("broken")), "{reports:?}");
    }
}

#[test]
fn a_losers_plain_error_is_not_reported_even_if_it_comes_too_late_for_its_handler() {
    on_virtual_time(|| async {
        let late = || fail_after(2, "late").uninterruptible();
        for loser in [Effect::fail("early"), late(), late().recover(|_| 2)] {
            assert_eq!(loser.race(after(1, 1)).await, Ok(1));
        }
    });
}

#[test]
fn a_losers_late_value_is_dropped_before_the_race_returns() {
    on_virtual_time(|| async {
        let log = Log::default();
        let loser = after(2, log.on_drop("late")).uninterruptible();
        let _winner = loser.race(after(1, log.on_drop("winner"))).await;
        assert_eq!(log.take(), ["late"]);
    });
}

#[test]
fn an_interrupted_race_keeps_a_value_that_a_side_still_gives() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let fiber = fork(masked_until(&log, &gate, Effect::succeed(1)).race(Effect::never()));
        log.wait_for("masked").await;
        fiber.handle().interrupt();
        gate.count_down();
        assert_eq!(fiber.await, Ok(1));
    });
}

#[test]
fn a_race_that_is_stopped_while_it_could_still_be_won_has_not_failed() {
    on_virtual_time(|| async {
        assert_eq!(Work::<()>::fail("down").race(Effect::never()).timeout(SECOND).await, Ok(None));
    });
}

#[test]
fn a_race_of_nothing_is_a_defect_that_names_the_argument() {
    on_every_host(|| async {
        for race in [Work::<()>::any::<Work>(Vec::new()), Work::race_all::<Work>(Vec::new())] {
            assert!(defect(race.sandbox().await).contains("`effects` is empty"));
        }
    });
}

#[test]
fn every_side_that_ran_has_ended_wherever_a_race_is_interrupted() {
    at_every_point(
        |log| {
            let race = Effect::any([endless(log, "a"), after(1, ()), endless(log, "b")]);
            race.ensuring(log.note("over"))
        },
        |exit, events| {
            let has = |event: &str| events.iter().any(|other| other == event);
            let is_tidy = (!has("a runs") || has("a ended")) && (!has("b runs") || has("b ended"));
            is_tidy && events.last().unwrap() == "over" && (exit.is_ok() || is_interrupted(exit))
        },
    );
}

#[test]
fn until_stops_its_effect_on_the_signal_and_keeps_a_late_result() {
    on_virtual_time(|| async {
        let log = Log::default();
        assert_eq!(after(1, 1).until(sleep(2 * SECOND)).await, Ok(Some(1)));
        assert_eq!(endless::<()>(&log, "work").until(sleep(SECOND)).await, Ok(None));
        assert!(log.has("work ended"));
        assert_eq!(after(2, 1).uninterruptible().until(sleep(SECOND)).await, Ok(Some(1)));
        assert_eq!(failing_to_stop::<()>("late").until(sleep(SECOND)).await, Err("late"));
    });
}

#[test]
fn both_sides_of_race_and_zip_par_run_in_parallel_when_each_holds_a_thread() {
    /// Neither side yields, so they meet only if each has a thread.
    fn meetings() -> Effect<()> {
        let sides = || {
            let barrier = std::sync::Arc::new(std::sync::Barrier::new(2));
            [barrier.clone(), barrier].map(|barrier| Effect::<()>::sync(move || _ = barrier.wait()))
        };
        let ([a, b], [c, d], [e, f]) = (sides(), sides(), sides());
        let in_a_block = async { e.zip_par(f).await };
        a.race(b).zip(c.zip_par(d)).zip(in_a_block).map(drop)
    }
    crate::support::watchdog(|| {
        crate::support::workers(2).block_on(meetings()).unwrap();
        #[cfg(feature = "tokio")]
        {
            // The caller's own thread is no worker, so tokio's two are free for the sides.
            let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build();
            tokio.unwrap().block_on(meetings().into_future()).unwrap();
        }
    });
}

#[test]
fn a_late_value_of_one_loser_is_dropped_while_another_cleans_up() {
    on_virtual_time(|| async {
        let lock = std::sync::Arc::new(fibrant::sync::Mutex::new(()));
        let (for_value, for_finalizer) = (lock.clone(), lock);
        let late = Effect::<_>::new(async move {
            sleep(2 * SECOND).await;
            Ok(Some(for_value.lock_owned().await))
        });
        let needs_the_lock = Effect::never().ensuring(async move {
            sleep(3 * SECOND).await;
            drop(for_finalizer.lock().await);
            Ok(())
        });
        let winner = nap(1).map(|()| None);
        let Ok(won) = Effect::race_all([winner, late.uninterruptible(), needs_the_lock]).await;
        assert!(won.is_none());
    });
}

#[test]
fn the_cleanup_of_a_drop_covers_a_disconnected_loser_in_its_finalizer() {
    on_virtual_time(|| async {
        let start = now();
        let loser = Effect::<()>::never().ensuring(nap(60)).disconnect();
        let finalizer = loser.race(nap(1));
        let mut dropped = Effect::<()>::never().ensuring(finalizer).into_future();
        assert!(futures::poll!(&mut dropped).is_pending());
        drop(dropped);
        fibrant::wait_for_cleanup().await;
        assert_eq!(start.elapsed(), 61 * SECOND);
    });
}
