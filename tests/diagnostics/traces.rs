//! What a cause says of the fiber that failed, and of its ancestors.

use fibrant::sync::Promise;
use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, Fiber, fork, fork_daemon};

use crate::inspect::{assert_points_at, without_locations};
use crate::support::{Log, watchdog};

type Failing = Effect<(), &'static str>;

fn cause_of(effect: Failing) -> Cause<&'static str> {
    watchdog(|| TestRuntime::new(0).block_on(effect).unwrap_err())
}

fn nested(depth: u32) -> Failing {
    Effect::suspend(
        move || if depth == 0 { Effect::fail("deep") } else { fork(nested(depth - 1)).join() },
    )
}

#[test]
fn a_printed_cause_shows_the_fibers_name_and_the_chain_of_forks() {
    let query = Failing::fail("no such table").named("query");
    let request = Effect::for_each_par([query], |query| query).map(drop).named("request");
    let cause = cause_of(request.fork().flat_map(Fiber::join));
    let trace = r#"
    in fiber #3 "query", forked at _
    from fiber #2 "request", forked at _
    from fiber #1, forked at _"#;
    assert_eq!(without_locations(&cause.to_string()), format!("no such table{trace}"));
    assert_eq!(
        without_locations(&format!("{cause:?}")),
        format!("failure: \"no such table\"{trace}")
    );
    for (point, code) in cause.trace().zip(["Effect::for_each_par", "fork()", "block_on"]) {
        assert_points_at(point.location(), code);
    }
}

#[test]
fn a_failure_that_passes_through_a_block_as_a_defect_keeps_its_trace() {
    let cause =
        cause_of(Effect::new(async { fork(Failing::die("planted").named("child")).join().await }));
    assert_eq!(cause.trace().map(|point| point.name()).collect::<Vec<_>>(), [Some("child"), None]);
}

#[test]
fn a_cause_with_several_reasons_lists_each() {
    let cause = cause_of(Failing::fail("first").ensuring(Effect::die("second")));
    let expected = "2 reasons:
  1. first
  2. defect: second (in the effect built at _)
    in fiber #1, forked at _";
    assert_eq!(without_locations(&cause.to_string()), expected);
}

#[test]
fn each_trace_is_printed_under_its_own_reason() {
    let closing = Effect::die("second").named("closer");
    let work = Failing::fail("first").named("query").ensuring(closing);
    let cause = cause_of(work.try_ensuring(Effect::fail("third")).map_err(|error| error));
    let expected = r#"3 reasons:
  1. first
    in fiber #1 "query", forked at _
  2. defect: second (in the effect built at _)
    in fiber #1 "closer", forked at _
  3. third
    in fiber #1, forked at _"#;
    assert_eq!(without_locations(&cause.to_string()), expected);
    assert_eq!(cause.trace().next().unwrap().name(), Some("query"));
}

#[test]
fn traces_stay_with_their_reasons_however_causes_are_joined() {
    let traced = |name| cause_of(Failing::fail(name).named(name));
    let later = Cause::interrupt().then(traced("b")).then(Cause::fail("none")).then(traced("c"));
    let expected = r#"5 reasons:
  1. a
    in fiber #1 "a", forked at _
  2. interrupted at _
  3. b
    in fiber #1 "b", forked at _
  4. none
  5. c
    in fiber #1 "c", forked at _"#;
    assert_eq!(without_locations(&traced("a").then(later).to_string()), expected);
}

#[test]
fn a_trace_holds_the_nearest_sixteen_ancestors_at_any_depth() {
    for depth in 0..70 {
        let ids: Vec<_> =
            cause_of(nested(depth)).trace().map(|point| point.fiber().to_string()).collect();
        let nearest: Vec<_> = (1..=depth + 1).rev().take(17).map(|id| format!("#{id}")).collect();
        assert_eq!(ids, nearest);
    }
}

#[test]
fn an_unobserved_failure_shows_the_fiber_that_forked_its_daemon() {
    let runtime = TestRuntime::new(0);
    let daemon = Failing::fail("lost").named("daemon");
    runtime.block_on(daemon.fork_daemon().map(drop).named("starter")).unwrap();
    runtime.run_until_idle();
    let expected = r#"unobserved failure in fiber #2: "lost"
    in fiber #2 "daemon", forked at _
    from fiber #1 "starter", forked at _"#;
    assert_eq!(without_locations(&runtime.take_unobserved()[0].to_string()), expected);
}

#[test]
fn a_trace_does_not_keep_an_ancestor_alive() {
    let (runtime, log, cause) = (TestRuntime::new(0), Log::default(), Promise::<_>::new());
    let (result, outlet) = (log.on_drop("the ancestor's result"), cause.clone());
    let heir =
        Failing::fail("late").named("heir").exit().map(move |exit| drop(outlet.succeed(exit)));
    drop(runtime.spawn(heir.fork_daemon().map(|_| result)));
    runtime.run_until_idle();
    assert_eq!(cause.try_get().unwrap().unwrap().unwrap_err().trace().count(), 2);
    assert_eq!((log.take().len(), runtime.metrics().alive), (1, 0));
}

#[test]
fn an_endless_line_of_descendants_takes_constant_memory() {
    fn descend(generations: u32) -> Effect<()> {
        Effect::sync(move || drop((generations > 0).then(|| fork_daemon(descend(generations - 1)))))
    }
    let peak = |generations| {
        let runtime = TestRuntime::new(0);
        let used = allocation_counter::measure(|| {
            drop(runtime.spawn(descend(generations)));
            runtime.run_until_idle();
        });
        assert_eq!(runtime.metrics().forked, u64::from(generations) + 1);
        used.bytes_max
    };
    watchdog(move || assert!(peak(10_000) <= peak(100)));
}
