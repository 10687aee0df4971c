//! Where nothing is interrupted, effects give what plain futures give: the same result, by the same
//! steps in the same order, at the same time.

use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, now};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::Union;

use crate::effect::build;
use crate::for_all;
use crate::form::{self, Destination, Form, forms};
use crate::ledger::Ledger;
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
        form::one(&part, |inner| Form::Timeout(u8::MAX, inner)),
        form::two(&safe, &safe, Form::Zip),
        form::many(&safe, Form::ForEach),
        form::two(&part, &safe, Form::Ensuring),
        form::two(&part, &safe, Form::Settle),
        form::one(&part, Form::Uninterruptible),
        form::one(&part, Form::Retry),
    ];
    Union::new(nodes).boxed()
}

fn timed<A: Send + 'static>(work: impl Future<Output = A> + Send + 'static) -> (A, Duration) {
    let timed = Effect::<_>::from_future(async {
        let start = now();
        (work.await, now() - start)
    });
    // A yield for want of budget would change the order.
    TestRuntime::with_yield_after(0, 1 << 20).block_on(timed).unwrap()
}

fn with_effects(program: &Program) -> ((Output, Vec<u8>), Duration) {
    let ledger = Ledger::new();
    let work = build(program, &ledger, || {}).map(|n| n.number).map_err(|n| n.number);
    let (output, time) = timed(work.into_future());
    assert_eq!(ledger.faults(), [""; 0]);
    ((output, ledger.steps.lock().unwrap().clone()), time)
}

fn with_plain_futures(program: Program) -> ((Output, Vec<u8>), Duration) {
    timed(async move {
        let steps = Steps::default();
        let output = plain::run(&program, &steps).await;
        (output, steps.into_inner().unwrap())
    })
}

#[test]
fn effects_agree_with_plain_futures() {
    watchdog(|| {
        for_all(1500, uninterrupted, |program| {
            assert_eq!(with_effects(&program), with_plain_futures(program));
        });
    });
}
