//! What long runs keep on the heap.

use fibrant::sync::Promise;
use fibrant::testing::TestRuntime;
use fibrant::{CancelGroup, Effect, Schedule, Task, fork};

use crate::parts::*;
use crate::support::watchdog;

/// Less than a pointer for each round of any test here.
const FLAT: u64 = 32 << 10;
const ROUNDS: u64 = 100_000;

/// The most heap that `work` ever holds.
fn peak<A: Send + 'static>(work: Work<A>) -> u64 {
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        allocation_counter::measure(|| drop(runtime.block_on(work).unwrap())).bytes_max
    })
}

#[test]
fn fibers_that_have_finished_leave_no_trace_in_their_scope_or_group() {
    let peak = peak(Effect::scoped(|scope| async move {
        let group = CancelGroup::new();
        for _ in 0..ROUNDS {
            let fiber = scope.fork(Work::unit()).handle();
            group.child().link(&fiber);
            fiber.ended().await;
        }
        Ok(())
    }));
    assert!(peak < FLAT, "{peak}");
}

#[test]
fn races_against_a_pending_promise_or_join_pile_up_no_listeners() {
    let peak = peak(Effect::new(async {
        let (promise, fiber) = (Promise::new(), fork(Work::never()).shared());
        for _ in 0..ROUNDS / 10 {
            Effect::any([promise.wait_effect(), fiber.join(), pause()]).await?;
        }
        Ok(())
    }));
    assert!(peak < FLAT, "{peak}");
}

#[test]
fn retry_and_repeat_run_in_constant_memory() {
    let retried = Task::new(|| Work::<()>::fail("error")).retry(Schedule::recurs(ROUNDS / 2));
    let repeated = Task::new(Work::unit).repeat(Schedule::recurs(ROUNDS / 2));
    let peak = peak(retried.or_else(repeated));
    assert!(peak < FLAT, "{peak}");
}

#[test]
fn the_bounded_form_costs_its_results_even_behind_a_slow_first_item() {
    let work = Effect::for_each_par_n(0..ROUNDS as usize, 8, |item| match item {
        0 => after(1, 0),
        _ => Effect::succeed(item as u64),
    });
    let peak = peak(work.map(|values| assert!(values.into_iter().eq(0..ROUNDS))));
    let results = ROUNDS * 8;
    // The counter sees the last two sizes of the vector at once, when it grows.
    assert!(peak < results + results / 16 + FLAT, "{peak}");
}

#[test]
fn the_bounded_form_takes_no_room_for_results_that_never_come() {
    let work = Effect::for_each_par_n(0..1_000_000_000u64, 8, |item| match item {
        100 => Effect::fail("error"),
        _ => Effect::succeed(item),
    });
    let peak = peak(work.ignore().widen());
    assert!(peak < 2 * FLAT, "{peak}");
}
