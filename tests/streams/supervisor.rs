//! Restarting tasks.

use fibrant::supervisor::Supervisor;
use fibrant::sync::Ref;
use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, FiberHandle, Schedule, Task, now};

use crate::harness::{Error, endless, in_and_out_of_fibers};
use crate::support::{HOUR, Log, SECOND, on_virtual_time, watchdog};

/// A task that is told how many times it has run before.
pub fn numbered(f: impl Fn(u32) -> Effect<(), Error> + Send + Sync + 'static) -> Task<(), Error> {
    let runs = Ref::new(0);
    Task::new(move || f(runs.update(|runs| std::mem::replace(runs, *runs + 1))))
}

fn failing_after_a_second() -> Task<(), Error> {
    Task::new(|| Effect::fail("down").delay(SECOND))
}

fn idle(log: &Log) -> Task<(), Error> {
    let log = log.clone();
    Task::new(move || endless(&log, "idle"))
}

#[test]
fn a_child_is_restarted_after_an_error_a_defect_and_its_own_interruption() {
    in_and_out_of_fibers(|| async {
        let child = numbered(|run| match run {
            0 => Effect::fail("down"),
            1 => Effect::die("broken"),
            2 => Effect::sync(|| FiberHandle::current().unwrap().interrupt())
                .flat_map(|()| Effect::never()),
            _ => Effect::unit(),
        });
        let seen = Ref::new(Vec::new());
        let causes = seen.clone();
        let supervisor = Supervisor::one_for_one(Schedule::recurs(3)).child("worker", child);
        let supervisor = supervisor.on_restart(move |cause: &Cause<Error>, _| {
            let kind =
                (cause.failure().is_some(), cause.defect().is_some(), cause.is_interrupted());
            causes.update(|seen| seen.push(kind));
        });
        assert_eq!(supervisor.run().await, Ok(()));
        assert_eq!(seen.get(), [(true, false, false), (false, true, false), (false, false, true)]);
    });
}

#[test]
fn one_for_one_leaves_the_others_alone_until_it_gives_up_with_the_cause() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let supervisor =
            Supervisor::one_for_one(Schedule::exponential(SECOND * 10).max_attempts(3))
                .child("idle", idle(&log))
                .child("mailer", failing_after_a_second());
        let cause = supervisor.run().sandbox().await.unwrap_err();
        assert_eq!(cause, Cause::fail("down"));
        assert_eq!(cause.trace().next().unwrap().name(), Some("mailer"));
        assert_eq!(start.elapsed(), SECOND * (1 + 10 + 1 + 20 + 1));
        assert_eq!(log.take(), ["idle started", "idle stopped"]);
    });
}

#[test]
fn one_for_one_counts_the_failures_of_each_child_apart() {
    in_and_out_of_fibers(|| async {
        let flaky = || numbered(|run| if run < 2 { Effect::fail("down") } else { Effect::unit() });
        let supervisor = Supervisor::one_for_one(Schedule::recurs(2));
        assert_eq!(supervisor.child("a", flaky()).child("b", flaky()).run().await, Ok(()));
    });
}

#[test]
fn all_for_one_stops_every_child_before_it_restarts_them_all() {
    on_virtual_time(|| async {
        let (log, quick_runs) = (Log::default(), Ref::new(0));
        let runs = quick_runs.clone();
        let supervisor = Supervisor::all_for_one(Schedule::recurs(1))
            .child("idle", idle(&log))
            .child("quick", Task::new(move || runs.update_effect(|runs| *runs += 1)))
            .child("mailer", failing_after_a_second());
        assert_eq!(supervisor.run().await, Err("down"));
        assert_eq!(log.take(), ["idle started", "idle stopped"].repeat(2));
        assert_eq!(quick_runs.get(), 2);
    });
}

#[test]
fn a_healthy_run_resets_the_schedule() {
    on_virtual_time(|| async {
        let child = numbered(|run| Effect::fail("down").delay(if run < 5 { HOUR } else { SECOND }));
        let supervisor = Supervisor::one_for_one(Schedule::recurs(2)).reset_after(HOUR);
        let start = now();
        assert_eq!(supervisor.child("worker", child).run().await, Err("down"));
        assert_eq!(start.elapsed(), HOUR * 5 + SECOND * 2);
    });
}

#[test]
fn interrupting_it_stops_the_children_and_restarts_none() {
    on_virtual_time(|| async {
        let log = Log::default();
        let supervisor = Supervisor::one_for_one(Schedule::spaced(HOUR))
            .child("idle", idle(&log))
            .child("backing off", failing_after_a_second());
        assert_eq!(supervisor.run().timeout(SECOND * 2).await, Ok(None));
        assert_eq!(log.take(), ["idle started", "idle stopped"]);
    });
}

#[test]
fn a_panic_in_the_observer_is_added_to_the_cause() {
    on_virtual_time(|| async {
        let supervisor = Supervisor::all_for_one(Schedule::forever())
            .child("mailer", failing_after_a_second())
            .on_restart(|_, _| panic!("no log"));
        let cause = supervisor.run().sandbox().await.unwrap_err();
        assert_eq!((cause.failure(), cause.defect().unwrap().message()), (Some(&"down"), "no log"));
    });
}

#[test]
fn with_no_children_it_succeeds() {
    in_and_out_of_fibers(|| async {
        for strategy in [Supervisor::<Error>::one_for_one, Supervisor::all_for_one] {
            assert_eq!(strategy(Schedule::forever()).run().await, Ok(()));
        }
    });
}

#[test]
fn restarts_take_constant_memory() {
    let peak = |restarts| {
        let supervisor = Supervisor::one_for_one(Schedule::recurs(restarts))
            .child("worker", Task::new(|| Effect::fail("down")));
        let run = || assert!(TestRuntime::new(0).block_on(supervisor.run()).is_err());
        allocation_counter::measure(run).bytes_max
    };
    watchdog(move || assert!(peak(10_000) < 2 * peak(100)));
}
