//! Retrying, repeating and memoizing a `Task`.

use fibrant::sync::Latch;
use fibrant::{Effect, Schedule, Task, fork, now, sleep};

use crate::parts::*;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time, watchdog, workers};

/// A task whose runs are numbered from one, and the count of them.
fn numbered<A: Send + 'static>(
    run: impl Fn(usize) -> Work<A> + Send + Sync + 'static,
) -> (Task<A, Error>, Count) {
    let runs = Count::default();
    let counted = runs.clone();
    (Task::new(move || run(counted.up())), runs)
}

#[test]
fn a_task_runs_anew_each_time_and_not_before() {
    on_every_host(|| async {
        let (task, runs) = numbered(Effect::succeed);
        drop((task.run(), task.retry(Schedule::forever()), task.memoize()));
        assert_eq!(runs.get(), 0);
        assert_eq!(task.run().zip(task.clone()).await, Ok((1, 2)));
        assert_eq!(task.await, Ok(3));
    });
}

#[test]
fn retry_waits_as_scheduled_until_a_run_succeeds() {
    on_virtual_time(|| async {
        let start = now();
        let (task, _) =
            numbered(|run| Effect::new(async move { (run > 3).then_some(run).ok_or("busy") }));
        assert_eq!(task.retry(Schedule::exponential(SECOND)).await, Ok(4));
        assert_eq!(start.elapsed(), 7 * SECOND);
    });
}

#[test]
fn the_last_error_stands_when_the_schedule_or_its_condition_stops() {
    on_every_host(|| async {
        let failing = || numbered::<()>(|run| Effect::fail(["a", "b", "c", "d"][run - 1])).0;
        assert_eq!(errors(failing().retry(Schedule::recurs(2)).sandbox().await), ["c"]);
        assert_eq!(
            failing().retry(Schedule::forever().when(|error| *error != "b")).await,
            Err("b")
        );
    });
}

#[test]
fn retry_sees_the_first_error_and_is_skipped_when_the_cause_holds_a_defect() {
    on_every_host(|| async {
        let (both, runs) = numbered::<()>(|_| Effect::fail("a").race(Effect::fail("b")));
        let exit = both.retry(Schedule::recurs(1).when(|error| *error == "a")).sandbox().await;
        assert_eq!((errors(exit), runs.get()), (vec!["a", "b"], 2));
        let (broken, runs) = numbered::<()>(|_| Effect::fail("a").ensuring(Effect::die("defect")));
        let exit = broken.retry(Schedule::forever()).sandbox().await;
        assert_eq!((defect(exit).as_str(), runs.get()), ("defect", 1));
    });
}

#[test]
fn retry_does_not_run_while_interrupted_but_does_under_a_mask() {
    on_virtual_time(|| async {
        let slow = || numbered::<()>(|_| fail_after(2, "late").uninterruptible());
        let (task, runs) = slow();
        let exit = task.retry(Schedule::recurs(2)).timeout(SECOND).await;
        assert_eq!((exit, runs.get()), (Err("late"), 1));
        let (task, runs) = slow();
        let exit = task.retry(Schedule::recurs(2)).uninterruptible().timeout(SECOND).await;
        assert_eq!((exit, runs.get()), (Err("late"), 3));
    });
}

#[test]
fn a_timeout_can_bound_each_attempt_and_the_whole() {
    on_virtual_time(|| async {
        let (task, runs) = numbered::<()>(|_| Effect::never());
        let attempt = task.each_run(|run| run.timeout_fail(SECOND, || "slow"));
        let exit = attempt.retry(Schedule::spaced(9 * SECOND)).timeout(25 * SECOND).await;
        assert_eq!((exit, runs.get()), (Ok(None), 3));
    });
}

#[test]
fn a_condition_that_panics_keeps_the_error_in_the_cause() {
    on_every_host(|| async {
        let (task, _) = numbered::<()>(|_| Effect::fail("error"));
        let exit = task.retry(Schedule::forever().when(|_| panic!("condition"))).sandbox().await;
        assert_eq!(exit.as_ref().unwrap_err().failure(), Some(&"error"));
        assert_eq!(defect(exit), "condition");
    });
}

#[test]
fn repeat_gives_the_last_value_or_the_first_error() {
    on_every_host(|| async {
        let task =
            || numbered(|run| Effect::from_result((run < 5).then_some(run).ok_or("error"))).0;
        assert_eq!(task().repeat(Schedule::forever().when(|run| *run < 3)).await, Ok(3));
        assert_eq!(task().repeat(Schedule::forever()).await, Err("error"));
    });
}

#[test]
fn memoize_runs_once_for_many_callers_whether_it_succeeds_or_fails() {
    on_every_host(|| async {
        for result in [Ok(1), Err("error")] {
            let (task, runs) =
                numbered(move |_| pause().flat_map(move |()| Effect::from_result(result)));
            let task = task.memoize();
            let Ok(exits) = Effect::all_settled(vec![task.clone(); 8]).await;
            assert!(
                exits
                    .into_iter()
                    .all(|exit| exit.map_err(|cause| cause.into_failure().unwrap()) == result)
            );
            assert_eq!((task.await, runs.get()), (result, 1));
        }
    });
}

#[test]
fn a_second_caller_gets_a_value_when_the_first_is_interrupted() {
    on_virtual_time(|| async {
        let task = numbered(|run| after(3, run)).0.memoize();
        let (first, second) = (fork(task.clone()), fork(task.run().delay(SECOND)));
        sleep(2 * SECOND).await;
        assert!(is_interrupted(&first.interrupt().await));
        assert_eq!((second.await, task.await), (Ok(1), Ok(1)));
    });
}

#[test]
fn a_load_goes_on_while_any_caller_waits() {
    on_virtual_time(|| async {
        let (task, runs) = numbered(|run| after(21, run));
        let task = task.memoize();
        let call = move |n: u32| task.run().timeout(8 * SECOND).delay(3 * n * SECOND);
        let answers = Effect::for_each_par(0..10, call).await.unwrap();
        assert_eq!((runs.get(), answers.iter().flatten().count()), (1, 5));
    });
}

#[test]
fn the_last_caller_to_leave_interrupts_the_load_and_waits_for_its_cleanup() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let shared = log.clone();
        let (task, _) = numbered(move |run| match run {
            1 => endless(&shared, "load").ensuring(nap(5)),
            _ => Effect::succeed(run),
        });
        let task = task.memoize();
        let during_cleanup = fork(task.run().delay(2 * SECOND));
        assert_eq!(task.run().timeout(SECOND).await, Ok(None));
        assert_eq!(start.elapsed(), 6 * SECOND);
        assert_eq!(log.take(), ["load runs", "load ended"]);
        assert_eq!(during_cleanup.await, Ok(2));
    });
}

#[test]
fn the_last_caller_gets_what_an_interrupted_load_ends_with_and_only_a_value_is_kept() {
    on_virtual_time(|| async {
        let (task, _) = numbered(|run| match run {
            1 => fail_after(2, "aborted").uninterruptible(),
            2 => Effect::never().ensuring(Effect::die("cleanup")),
            _ => after(2, run).uninterruptible(),
        });
        let task = task.memoize();
        assert_eq!(task.run().timeout(SECOND).await, Err("aborted"));
        assert_eq!(defect(task.run().timeout(SECOND).sandbox().await), "cleanup");
        assert_eq!((task.run().timeout(SECOND).await, task.await), (Ok(Some(3)), Ok(3)));
    });
}

#[test]
fn a_load_that_fails_with_an_interruption_of_its_own_is_not_remembered() {
    on_virtual_time(|| async {
        let cancelled = || Effect::from_exit(Err(fibrant::Cause::interrupt()));
        let (task, _) = numbered(move |run| if run == 1 { cancelled() } else { after(1, run) });
        let task = task.memoize();
        assert!(is_interrupted(&fork(task.clone()).await));
        assert_eq!(task.await, Ok(2));
    });
}

#[test]
fn a_caller_that_is_no_longer_polled_holds_up_no_other() {
    on_virtual_time(|| async {
        let task = numbered(|run| after(2, run)).0.memoize();
        let mut left = task.run().into_future();
        futures::future::select(&mut left, sleep(SECOND)).await;
        assert_eq!((task.await, left.await), (Ok(1), Ok(1)));
    });
}

#[test]
fn a_memo_can_forget_its_value_and_a_load_that_is_running() {
    on_virtual_time(|| async {
        let memo = numbered(|run| after(2, run)).0.memo();
        assert!(!memo.forget() && memo.try_get().is_none());
        assert_eq!((memo.get().await, memo.try_get()), (Ok(1), Some(Ok(1))));
        assert!(memo.forget());
        let stale = fork(memo.get());
        sleep(SECOND).await;
        assert!(memo.forget());
        let fresh = fork(memo.task());
        assert_eq!((stale.await, memo.try_get()), (Ok(2), None));
        assert_eq!((fresh.await, memo.get().await), (Ok(3), Ok(3)));
    });
}

#[test]
fn memo_ok_shares_a_failure_with_those_who_waited_and_then_loads_again() {
    on_virtual_time(|| async {
        let (task, _) =
            numbered(|run| if run == 1 { fail_after(1, "down") } else { after(1, run) });
        let memo = task.memo_ok();
        let calls = [fork(memo.get()), fork(memo.get())];
        for call in calls {
            assert_eq!(errors(call.await), ["down"]);
        }
        assert_eq!((memo.get().await, memo.get().await), (Ok(2), Ok(2)));
    });
}

#[test]
fn a_finalizer_gets_a_memoized_value_during_a_shutdown() {
    for is_loading in [false, true] {
        watchdog(move || {
            let (runtime, log, begun) = (workers(2), Log::default(), Latch::new(1));
            let (signal, done) = (begun.clone(), log.clone());
            let stall = move || signal.count_down_effect().flat_map(|()| Effect::never());
            let body: Work = if is_loading { Effect::unit() } else { stall() };
            // The load ends only once the shutdown has reached this fiber.
            let (shutting_down, signal) = (Latch::new(1), begun.clone());
            drop(runtime.spawn(Work::<()>::never().ensuring(shutting_down.count_down_effect())));
            let (task, runs) = numbered(move |_| {
                signal.count_down_effect().zip(shutting_down.wait_effect()).map(drop)
            });
            let flush = task.memoize().run().or_die().map(move |()| done.push("flushed"));
            drop(runtime.spawn(body.ensuring(flush)));
            begun.wait_blocking();
            runtime.shutdown(HOUR).unwrap();
            assert_eq!((log.take(), runs.get()), (vec!["flushed".to_owned()], 1));
        });
    }
}

#[test]
fn a_long_chain_of_memoized_tasks_runs_and_is_dropped() {
    watchdog(|| {
        let first = Task::new(|| Effect::<_>::succeed(7));
        let chain = (0..10_000).fold(first, |task, _| task.memoize());
        assert_eq!(crate::support::run(chain), Ok(7));
    });
}

#[test]
fn a_memoized_value_is_made_once_wherever_a_caller_is_interrupted() {
    at_every_point(
        |log: &Log| {
            let (log, again) = (log.clone(), log.clone());
            let task = Task::new(move || log.note_later("made").widen::<Error>()).memoize();
            let check = task.run().timeout(HOUR).or_die().map(move |_| again.push("read"));
            task.run().zip_par(task).ensuring(check)
        },
        |_, events| events == ["made", "read"],
    );
}
