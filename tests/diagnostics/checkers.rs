use std::convert::Infallible;
use std::sync::Arc;

use fibrant::sync::{Mutex, Ref, Semaphore};
use fibrant::testing::{Checker, Counterexample, TestRuntime};
use fibrant::{Effect, Task, channel, fork, sleep, yield_now};

use crate::inspect::{assert_points_at, block};
use crate::support::polling::assert_panics;
use crate::support::{SECOND, watchdog, yield_until};

/// Two increments that each wait for `gap` between their read and their write.
fn lost_update(gap: fn() -> Effect<()>) -> Task<(), &'static str> {
    Task::new(move || async move {
        let count = Ref::new(0);
        let increment = |count: Ref<u32>| {
            let read = count.get_effect();
            read.flat_map(move |read| gap().map(move |()| count.set(read + 1)))
        };
        let Ok(_) = increment(count.clone()).zip_par(increment(count.clone())).await;
        if count.get() == 2 { Ok(()) } else { Err("an update was lost") }
    })
}

fn fault_of(checker: Checker, make: fn() -> Effect<()>) -> String {
    watchdog(move || checker.schedules(&Task::new(make)).unwrap_err().fault)
}

#[test]
fn the_schedule_checker_gives_the_first_seed_that_fails_and_it_replays() {
    watchdog(|| {
        let task = lost_update(|| block(yield_now()));
        let fails = |seed: &u64| TestRuntime::new(*seed).block_on(task.clone()).is_err();
        let passing = (0..).find(|seed| !fails(seed)).unwrap();
        let found = Checker::new().seeds(passing..100).schedules(&task).unwrap_err();
        assert_eq!(Some(found.seed), (passing..).find(fails));
        let expected = format!("with seed {}: failure: \"an update was lost\"", found.seed);
        assert!(found.to_string().starts_with(&expected), "{found}");
    });
}

#[test]
fn the_schedule_checker_also_switches_where_nothing_has_to_wait() {
    watchdog(|| {
        let task = lost_update(|| block(async { drop(Mutex::new(()).lock().await) }));
        Checker::new().yield_after(2048).schedules(&task).unwrap();
        let found = Checker::new().schedules(&task).unwrap_err();
        assert!(found.to_string().contains("`yield_after(1)`"), "{found}");
        let replay = TestRuntime::with_yield_after(found.seed, found.yield_after);
        assert!(replay.block_on(task).is_err());
    });
}

#[test]
fn a_correct_task_is_run_under_every_seed_and_both_budgets() {
    let runs = Ref::new(0);
    let count = runs.clone();
    let task = Task::<()>::new(move || count.update_effect(|runs| *runs += 1));
    Checker::new().seeds(5..25).schedules(&task).unwrap();
    assert_eq!(runs.get(), 40);
}

#[test]
fn a_deadlock_a_defect_a_lost_failure_and_a_daemon_are_each_a_fault() {
    let fault = |make| fault_of(Checker::new(), make);
    assert!(fault(Effect::never).starts_with("deadlock: nothing can wake the 1 fiber"));
    assert!(fault(|| Effect::die("broken")).starts_with("defect: broken"));
    let lose = || block(async { drop(fork(Effect::<(), _>::fail("lost"))) });
    assert!(fault(lose).starts_with("unobserved failure"));
    assert!(
        fault(|| Effect::<()>::never().fork_daemon().map(drop)).starts_with("daemons were left")
    );
}

#[test]
fn a_run_that_never_ends_is_a_fault_and_not_a_hang() {
    let fault = fault_of(Checker::new().max_turns(500), || {
        Effect::never().race(block(async {
            loop {
                sleep(SECOND).await;
            }
        }))
    });
    assert!(fault.starts_with("no end after 500 turns of 3 fibers"), "{fault}");
}

#[test]
fn cleanup_that_never_ends_is_a_fault() {
    let fault = fault_of(Checker::new(), || {
        Effect::<()>::never().ensuring(Effect::never()).disconnect().timeout(SECOND).map(drop)
    });
    assert!(fault.starts_with("cleanup did not end in 1 fiber"), "{fault}");
}

#[test]
fn failures_can_be_allowed_and_the_invariant_still_sees_them() {
    let lost = || Effect::<(), _>::fail("lost").fork().map(drop);
    let task = Task::new(move || lost().zip(Effect::<(), _>::die("on purpose")));
    let checker = Checker::new().allow_failures();
    checker.schedules(&task).unwrap();
    checker.interruptions(&task, |exit| exit.is_err()).unwrap();
    checker.interruptions(&task, |exit| exit.as_ref().unwrap_err().defect().is_none()).unwrap_err();
}

#[test]
fn daemons_can_be_allowed_even_busy_ones() {
    watchdog(|| {
        let task = Task::new(|| block(yield_until(|| false)).fork_daemon());
        Checker::new().seeds(0..2).allow_daemons().schedules(&task).unwrap();
    });
}

#[test]
fn the_interruption_checker_tries_each_point_in_turn() {
    watchdog(|| {
        let progress = Ref::new(0);
        let steps = progress.clone();
        let task = Task::new(move || {
            let steps = steps.clone();
            block(async move {
                for _ in 0..4 {
                    steps.update(|steps| *steps += 1);
                    sleep(SECOND).await;
                }
            })
        });
        let mut seen = Vec::new();
        let runs = Checker::new().seeds(0..1).yield_after(100).interruptions(&task, |exit| {
            seen.push((progress.replace(0), exit.is_ok()));
            true
        });
        assert_eq!(runs.unwrap(), seen.len());
        seen.dedup();
        assert_eq!(seen, [(0, false), (1, false), (2, false), (3, false), (4, false), (4, true)]);
    });
}

/// What the checker finds when `work` is all that stands between taking something and giving it back.
fn leak_across<F: Future + Send + 'static>(
    work: fn() -> F,
    wrap: fn(Effect<()>) -> Effect<()>,
) -> Counterexample {
    watchdog(move || {
        let busy = Ref::new(false);
        let flag = busy.clone();
        let task = Task::new(move || {
            let flag = flag.clone();
            wrap(block(async move {
                sleep(SECOND).await;
                drop(Semaphore::new(1).acquire(1).await);
                flag.set(true);
                drop(work().await);
                flag.set(false);
                sleep(SECOND).await;
            }))
        });
        Checker::new().interruptions(&task, |_| !busy.replace(false)).unwrap_err()
    })
}

#[test]
fn the_interruption_checker_names_the_line_that_broke_the_invariant() {
    #[track_caller]
    fn names<F: Future + Send + 'static>(code: &str, work: fn() -> F) {
        let found = leak_across(work, |effect| effect);
        let location = found.interrupted_at.unwrap();
        assert_points_at(location, code);
        assert!(found.to_string().contains(&format!("interrupted at {location}: the invariant")));
    }
    names("sleep(2 * SECOND)", || sleep(2 * SECOND));
    names("yield_now()", || Box::pin(yield_now()));
    names("Effect::<_>::sync", || Effect::<_>::sync(|| ()).into_future());
    // These need not wait, but they yield when the budget has run out.
    names("lock_owned()", || Arc::new(Mutex::new(())).lock_owned());
    names("send(1)", || async { channel::unbounded().0.send(1).await });
}

#[test]
fn the_interruption_checker_names_the_lines_in_child_fibers() {
    let found = leak_across(|| sleep(2 * SECOND), |leaky| leaky.race(Effect::never()));
    let mut places = found.also_interrupted_at;
    places.extend(found.interrupted_at);
    places.sort();
    assert_eq!(places.len(), 2);
    assert_points_at(places[0], "sleep(2 * SECOND)");
    assert_points_at(places[1], "Effect::never()");
}

#[test]
fn an_interruption_that_a_mask_held_off_is_placed_where_it_took_effect() {
    watchdog(|| {
        let busy = Ref::new(false);
        let flag = busy.clone();
        let task = Task::new(move || {
            let flag = flag.clone();
            block(async move {
                let Ok(()) =
                    flag.set_effect::<Infallible>(true).delay(SECOND).uninterruptible().await;
                sleep(2 * SECOND).await;
                flag.set(false);
            })
        });
        let found = Checker::new().interruptions(&task, |_| !busy.get()).unwrap_err();
        assert_points_at(found.interrupted_at.unwrap(), "sleep(2 * SECOND)");
    });
}

#[test]
fn a_task_that_is_safe_to_interrupt_passes() {
    watchdog(|| {
        let pool = Semaphore::new(1);
        let shared = pool.clone();
        let task = Task::new(move || shared.with_permits(1, block(sleep(SECOND))));
        assert!(Checker::new().interruptions(&task, |_| pool.available() == 1).unwrap() > 8);
    });
}

#[test]
fn an_invariant_may_be_an_assertion() {
    let task = Task::<()>::new(Effect::unit);
    let found = Checker::new().interruptions(&task, |_| panic!("two are missing")).unwrap_err();
    assert_eq!(found.fault, "the invariant panicked: two are missing");
}

#[test]
fn settings_that_would_check_nothing_are_refused() {
    assert_panics("`seeds`", || Checker::new().seeds(3..3));
    assert_panics("`steps`", || Checker::new().yield_after(0));
    assert_panics("`turns`", || Checker::new().max_turns(0));
}

#[test]
fn a_checked_block_goes_on_with_the_finalizer_of_an_effect_that_it_dropped_in_its_first_poll() {
    watchdog(|| {
        let task = Task::<()>::new(|| async {
            let cleaned = fibrant::sync::Latch::new(1);
            let finalizer = cleaned.count_down_effect().delay(SECOND);
            let mut lost = Effect::<()>::never().ensuring(finalizer).into_future();
            assert!(futures::poll!(&mut lost).is_pending());
            drop(lost);
            cleaned.wait().await;
            Ok(())
        });
        Checker::new().interruptions(&task, |_| true).unwrap();
    });
}
