//! Where nothing is interrupted, effects give what plain futures give: the same result, by the same
//! steps in the same order, at the same time.

use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, now};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::Union;

use crate::for_all;
use crate::form::{self, Destination, Form, forms};
use crate::ledger::Ledger;
use crate::place::Place;
use crate::plain::{self, Output, Steps};
use crate::program::{Program, Programs, one, two};
use crate::support::watchdog;

fn uninterrupted() -> Programs {
    let leaves = prop_oneof![
        (1..99_u8).prop_map(Program::Step),
        (1..99_u8).prop_map(|n| Form::Step(n).into()),
        (0..9_u8).prop_map(Program::Fail),
        (0..4_u8).prop_map(Program::Sleep),
        (0..4_u8).prop_map(|n| Form::Sleep(n).into()),
        select(vec![Program::Yield, Form::Yield.into()]),
    ];
    nodes(leaves.prop_recursive(5, 64, 2, nodes).boxed())
}

fn nodes(part: Programs) -> Programs {
    use Destination::{BorrowedTimeout, InnerBlock, SameBlock};

    // For the places where a failure would interrupt something, or become a defect.
    let safe = one(&part, |inner| Program::CatchAll(inner, Program::Succeed(1).into()));
    let there = || select(vec![SameBlock, InnerBlock, BorrowedTimeout]);
    let (any_part, safe_part) = (part.clone().prop_map(Box::new), safe.clone().prop_map(Box::new));
    let moves = (there(), any_part.clone(), safe_part.clone());
    let nodes = [
        one(&part, Program::Suspend),
        one(&part, Program::Mask),
        one(&part, Program::Retry),
        two(&part, Program::Add),
        two(&part, Program::CatchAll),
        (any_part.clone(), safe_part).prop_map(|(a, b)| Program::Ensuring(a, b)).boxed(),
        form::two(&part, &part, Form::Then),
        form::two(&part, &part, Form::Join),
        form::many(&part, Form::Unordered),
        form::many(&part, Form::Buffered),
        form::many(&part, Form::HandedOn),
        form::one(&part, Form::TaskLocal),
        form::one(&part, Form::Instrument),
        forms((there(), any_part).prop_map(|(there, inner)| Form::Shared(there, inner))),
        forms(moves.prop_map(|(there, inner, meanwhile)| Form::Move(there, inner, meanwhile))),
        form::two(&safe, &safe, Form::Zip),
        form::many(&safe, Form::ForEach),
        form::two(&part, &safe, Form::Ensuring),
        form::two(&part, &safe, Form::Settle),
        form::one(&part, Form::Uninterruptible),
        form::one(&part, Form::Retry),
    ];
    Union::new(nodes).boxed()
}

/// The result and the steps, and how long they took.
type Observed = (Output, Vec<u8>, Duration);

async fn with_effects(program: Program) -> Observed {
    let (ledger, start) = (Ledger::new(), now());
    let output = Place::new(&ledger, || {}).run(&program).await;
    let output = output.map(|value| value.number).map_err(|error| error.number);
    assert_eq!(ledger.faults(), [""; 0]);
    (output, ledger.steps.lock().unwrap().clone(), now() - start)
}

async fn with_plain_futures(program: Program) -> Observed {
    let (steps, start) = (Steps::default(), now());
    let output = plain::run(&program, &steps).await;
    (output, steps.into_inner().unwrap(), now() - start)
}

fn in_fiber(work: impl Future<Output = Observed> + Send + 'static) -> Observed {
    // A yield for want of budget would change the order.
    TestRuntime::with_yield_after(0, 1 << 20).block_on(Effect::<_>::from_future(work)).unwrap()
}

#[test]
fn effects_agree_with_plain_futures_in_a_fiber() {
    watchdog(|| {
        for_all(250, uninterrupted, |program| {
            let plain = in_fiber(with_plain_futures(program.clone()));
            assert_eq!(in_fiber(with_effects(program)), plain);
        });
    });
}

#[cfg(feature = "tokio")]
fn in_task(work: impl Future<Output = Observed> + Send + 'static) -> Observed {
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    let tokio = tokio.enable_time().start_paused(true).build().unwrap();
    let (mut work, mut polls) = (Box::pin(work), 0..crate::foreign::MAX_POLLS);
    let work = std::future::poll_fn(move |cx| {
        polls.next().expect("the task was woken without end");
        work.as_mut().poll(cx)
    });
    // The clock gets that far only if nothing else can happen.
    let task = async { tokio::time::timeout(crate::support::HOUR / 2, tokio::spawn(work)).await };
    let (output, mut steps, time) = tokio.block_on(task).expect("the task hung").unwrap();
    // Tokio's budget is small, and each yield for want of it changes the order.
    steps.sort_unstable();
    (output, steps, time)
}

#[cfg(feature = "tokio")]
pub fn agree_in_task(program: Program) {
    let plain = in_task(with_plain_futures(program.clone()));
    assert_eq!(in_task(with_effects(program)), plain);
}

#[cfg(feature = "tokio")]
#[test]
fn effects_agree_with_plain_futures_in_a_tokio_task() {
    watchdog(|| for_all(150, uninterrupted, agree_in_task));
}
