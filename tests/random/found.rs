//! Faults that the random programs have found, each as its smallest program.

use crate::form::{Destination, Form};
use crate::mixed::{drop_after_every_poll, interrupt_at_every_step, interrupt_at_every_wait};
use crate::program::{Part, Program};
use crate::support::watchdog;

fn check(program: impl Into<Program>) {
    let program = program.into();
    watchdog(move || {
        for seed in 0..2 {
            interrupt_at_every_step(&program, seed);
            drop_after_every_poll(&program, seed);
            interrupt_at_every_wait(program.clone(), seed);
        }
    });
}

fn part(program: impl Into<Program>) -> Part {
    Box::new(program.into())
}

const ELSEWHERE: [Destination; 3] =
    [Destination::InnerBlock, Destination::BorrowedTimeout, Destination::Fiber];

#[test]
fn blocks_that_share_an_effect_do_not_wake_each_other_without_end() {
    let work = Program::Ensuring(part(Program::Sleep(1)), part(Program::Sleep(1)));
    for there in ELSEWHERE {
        check(Form::Shared(there, part(work.clone())));
    }
}

#[test]
fn blocks_that_share_a_borrowing_future_do_not_wake_each_other_without_end() {
    let work = Form::Ensuring(part(Form::Sleep(1)), part(Form::Sleep(1)));
    for there in ELSEWHERE {
        check(Form::Shared(there, part(work.clone())));
    }
}

#[test]
fn borrowed_cleanup_that_has_ended_is_not_reported_as_skipped() {
    // It ends at once, and its form waits for the finalizer of an effect that it has dropped.
    let slow = Program::Ensuring(part(Program::Sleep(3)), part(Program::Sleep(3)));
    let cleanup = || part(Form::Select(part(slow.clone()), part(Form::Step(0))));
    let body = || part(Form::Step(0));
    for form in [
        Form::Ensuring(body(), cleanup()),
        Form::Settle(body(), cleanup()),
        Form::Uninterruptible(cleanup()),
    ] {
        check(Form::Select(part(form), part(Form::Sleep(1))));
    }
}

#[test]
fn a_dropped_block_outlives_the_orphans_of_an_effect_that_it_awaits() {
    let slow = Program::Ensuring(part(Program::Sleep(1)), part(Program::Sleep(1)));
    let with_orphan = Program::DropAwait(part(slow), part(Program::Yield));
    check(Form::TaskLocal(part(with_orphan)));
}

#[cfg(all(feature = "tokio", panic = "unwind"))]
#[test]
fn a_task_that_is_given_an_interrupted_effect_ends_with_the_reason() {
    use fibrant::{Effect, future};

    let ended = watchdog(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        tokio.block_on(async {
            let mut work = Effect::<()>::never().ensuring(Effect::<()>::unit()).into_future();
            assert_eq!(future::until(async {}, &mut work).await, None);
            tokio::spawn(work).await
        })
    });
    let message = ended.unwrap_err().into_panic().downcast::<String>().unwrap();
    assert!(message.contains("interrupted with the block that polled it last"), "{message}");
}

#[cfg(feature = "tokio")]
#[test]
fn a_task_and_a_block_that_share_work_do_not_wake_each_other_without_end() {
    let borrowing = Form::Ensuring(part(Form::Sleep(1)), part(Form::Sleep(1)));
    for work in [part(Program::Sleep(1)), part(borrowing)] {
        let program = Form::Shared(Destination::InnerBlock, work).into();
        watchdog(|| crate::differential::agree_in_task(program));
    }
}
