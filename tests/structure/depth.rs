//! Deep nesting costs heap, not stack, and linear time.

use std::sync::LazyLock;

use fibrant::testing::TestRuntime;
use fibrant::{CancelGroup, Cause, Effect, FiberRef, Task};

use crate::parts::*;
use crate::support::{HOUR, SECOND, watchdog};

const LEVELS: usize = 1_000_000;
/// For what is too slow at full depth in a debug build. It still overflows any stack that recurses.
const FEWER_LEVELS: usize = 100_000;

static LEVEL: LazyLock<FiberRef<u8>> = LazyLock::new(|| FiberRef::new(0));
static OTHER: LazyLock<FiberRef<u8>> = LazyLock::new(|| FiberRef::new(0));

type Wrap = fn(Work) -> Work;

const TIMEOUT: Wrap = |inner| inner.timeout(HOUR).map(drop);
const SCOPED: Wrap = |inner| Effect::scoped(|_| inner);
const IN_BODY: Wrap = |inner| Work::acquire_release(Work::unit(), |_| inner, |(), _| Work::unit());
const LOCALLY: Wrap = |inner| LEVEL.locally(1, inner);
/// Two levels: one on the left, and one on the right.
const RACES: Wrap = |inner| Effect::never().race(inner.race(Effect::never()));
/// Two levels, likewise.
const ZIPS: Wrap = |inner| Work::unit().zip_par(inner.zip_par(Work::unit())).map(drop);

fn nest(levels: usize, wrap: Wrap, core: Work) -> Work {
    (0..levels).fold(core, |inner, _| wrap(inner))
}

/// Builds each level only when the one around it runs.
fn unfold(levels: usize, wrap: Wrap, core: Work) -> Work {
    if levels == 0 { core } else { wrap(Effect::suspend(move || unfold(levels - 1, wrap, core))) }
}

fn runs(levels: usize, wrap: Wrap) {
    let exit = watchdog(move || TestRuntime::new(0).block_on(nest(levels, wrap, pause())));
    assert_eq!(exit, Ok(()));
}

/// Drops a nest that was built beforehand, and runs one that builds itself to interrupt it at its core.
fn survives(levels: usize, wrap: Wrap) {
    runs(levels / 10, wrap);
    watchdog(move || {
        drop(nest(levels, wrap, pause()));
        let (runtime, reached) = (TestRuntime::new(0), Count::default());
        let bottom = reached.clone();
        let core = Effect::sync(move || bottom.up()).flat_map(|_| Effect::never());
        let fiber = runtime.spawn(unfold(levels, wrap, core));
        runtime.run_until_idle();
        assert_eq!(reached.get(), 1);
        fiber.handle().interrupt();
        assert_eq!(runtime.finish(fiber).unwrap().unwrap_err().reasons().len(), 1);
    });
}

#[test]
fn a_million_timeouts_nest() {
    survives(LEVELS, TIMEOUT);
}

#[test]
fn a_million_resources_nest() {
    survives(LEVELS, IN_BODY);
}

#[test]
fn a_million_overrides_nest() {
    survives(LEVELS, LOCALLY);
}

#[test]
fn scopes_nest() {
    survives(FEWER_LEVELS, SCOPED);
}

#[test]
fn races_nest_on_either_side() {
    survives(FEWER_LEVELS / 2, RACES);
}

#[test]
fn parallel_zips_nest_on_either_side() {
    survives(FEWER_LEVELS / 2, ZIPS);
}

#[test]
#[ignore = "takes minutes in a debug build"]
fn a_million_scopes_races_and_parallel_zips_nest() {
    for (levels, wrap) in [(LEVELS, SCOPED), (LEVELS / 2, RACES), (LEVELS / 2, ZIPS)] {
        survives(levels, wrap);
    }
}

#[test]
fn resources_nest_in_each_others_acquire_and_release() {
    runs(FEWER_LEVELS, |inner| {
        Work::acquire_release(inner, |_| Work::unit(), |(), _| Work::unit())
    });
    runs(FEWER_LEVELS, |inner| {
        Work::acquire_release(Work::unit(), |_| Work::unit(), |(), _| inner)
    });
}

#[test]
fn a_look_past_nested_overrides_does_not_visit_them_all() {
    let wrap: Wrap = |inner| LEVEL.locally(1, inner.map(|()| assert_eq!(OTHER.get(), 7)));
    let work = move || OTHER.locally(7, nest(FEWER_LEVELS, wrap, pause()));
    assert_eq!(watchdog(move || TestRuntime::new(0).block_on(work())), Ok(()));
}

#[test]
fn a_failure_at_every_level_of_an_expiring_nest_is_kept() {
    let wraps: [Wrap; 2] = [
        |inner| inner.timeout(2 * SECOND).map(drop).ensuring(Effect::die("defect")),
        |inner| Effect::all([inner]).map(drop).ensuring(Effect::die("defect")),
    ];
    for wrap in wraps {
        let exit = watchdog(move || {
            let core = Effect::never().ensuring(nap(5));
            TestRuntime::new(0).block_on(nest(FEWER_LEVELS / 5, wrap, core).timeout(SECOND))
        });
        assert_eq!(exit.unwrap_err().reasons().len(), FEWER_LEVELS / 5);
    }
}

#[test]
fn a_hundred_thousand_failures_can_be_combined_printed_searched_cloned_and_dropped() {
    watchdog(|| {
        let count = 100_000;
        let raced = Effect::<(), _>::any((0..count).map(Effect::fail));
        let raced = TestRuntime::new(0).block_on(raced).unwrap_err();
        let prepended = (0..count).rev().map(Cause::fail).reduce(|later, one| one.then(later));
        assert_eq!(Some(raced.clone()), prepended);
        assert!(raced.failures().copied().eq(0..count));
        assert!(raced.defect().is_none() && !raced.is_interrupted());
        assert!(!raced.to_string().is_empty() && !format!("{raced:?}").is_empty());
    });
}

#[test]
fn a_long_chain_of_tasks_can_be_run_and_dropped() {
    watchdog(|| {
        let first = Task::new(|| Work::succeed(0));
        let task = (0..FEWER_LEVELS).fold(first, |task, _| task.each_run(|run| run.map(|n| n + 1)));
        assert_eq!(TestRuntime::new(0).block_on(task.run()), Ok(FEWER_LEVELS));
    });
}

#[test]
fn a_long_chain_of_groups_can_be_cancelled_and_dropped() {
    watchdog(|| {
        let root = CancelGroup::new();
        let leaf = (0..FEWER_LEVELS).fold(root.clone(), |group, _| group.child());
        root.cancel();
        assert!(leaf.is_cancelled());
    });
}
