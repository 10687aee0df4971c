//! Random programs over the API, as data.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::Union;

use super::form::{self, Form};

pub type Part = Box<Program>;

/// Each gives a number, or fails with one.
#[derive(Clone, Debug)]
pub enum Program {
    Succeed(u8),
    Fail(u8),
    Panic,
    /// A synchronous step that logs its number.
    Step(u8),
    Yield,
    InterruptSelf,
    Suspend(Part),
    Add(Part, Part),
    MapErr(Part),
    CatchAll(Part, Part),
    CatchCause(Part, Part),
    Ensuring(Part, Part),
    OnInterrupt(Part, Part),
    Mask(Part),
    /// Restores the innermost mask around it, if there is one.
    Restore(Part),
    /// An async block that awaits each part and adds them up.
    Block(Vec<Program>),
    /// Acquire, body and release.
    Bracket(Part, Part, Part),
    /// A scope that first acquires this many resources.
    Scoped(u8, Part),

    Sleep(u8),
    Callback,
    Send,
    Receive,
    WithPermit(Part),
    Retry(Part),
    Locally(Part),
    ForkJoin(Part),
    /// Forks the part, which then waits for its scope to end.
    ForkForget(Part),
    /// Forks the first, runs the second, and interrupts the first.
    ForkInterrupt(Part, Part),
    Race(Part, Part),
    RaceFirst(Part, Part),
    ZipPar(Part, Part),
    Bounded(Vec<Program>),
    Timeout(u8, Part),
    /// `join!` over two awaited effects.
    JoinAwaits(Part, Part),
    /// `select` over two awaited effects, which drops the loser.
    DropAwait(Part, Part),

    /// Plain async code. Where an effect is needed, it gets an async block of its own.
    Future(Form),
}

impl Program {
    pub fn may_unwind(&self) -> bool {
        matches!(self, Self::Future(form) if form.may_unwind())
    }
}

pub type Programs = BoxedStrategy<Program>;

/// Programs that run in one fiber and never depend on the clock.
pub fn sequential() -> Programs {
    Union::new(sequential_leaves())
        .prop_recursive(6, 48, 3, |part| Union::new(sequential_nodes(&part)))
        .boxed()
}

/// Programs with every kind of effect in them. Each of them ends.
pub fn concurrent() -> Programs {
    let nodes =
        |part| Union::new(sequential_nodes(&part).into_iter().chain(concurrent_nodes(&part)));
    let tree =
        Union::new(sequential_leaves().into_iter().chain(waits())).prop_recursive(5, 64, 2, nodes);
    nodes(tree.boxed()).boxed()
}

/// Effects among other crates' futures and futures that borrow. Each of them ends.
pub fn mixed() -> Programs {
    let quiet = quiet();
    let nodes = move |part: Programs| {
        let effects = sequential_nodes(&part).into_iter().chain(concurrent_nodes(&part));
        prop_oneof![
            3 => Union::new(effects),
            1 => two(&part, Program::Ensuring),
            4 => Union::new(form::foreign_nodes(&part, &quiet)),
            4 => Union::new(form::borrowing_nodes(&part)),
        ]
    };
    let leaves = Union::new(sequential_leaves().into_iter().chain(waits()).chain(form::leaves()));
    nodes(leaves.prop_recursive(3, 24, 2, nodes.clone()).boxed()).boxed()
}

/// Programs that wait and clean up, and never fail or leave a fiber behind.
fn quiet() -> Programs {
    let leaves = prop_oneof![Just(Program::Yield), (0..4_u8).prop_map(Program::Sleep)];
    let nodes = |part: Programs| {
        Union::new([
            two(&part, Program::Add),
            two(&part, Program::Ensuring),
            two(&part, Program::Race),
            two(&part, Program::DropAwait),
            one(&part, Program::Mask),
            form::one(&part, Form::TaskLocal),
            form::two(&part, &part, Form::Join),
            form::two(&part, &part, Form::Race),
            form::two(&part, &part, Form::Settle),
        ])
    };
    leaves.prop_recursive(3, 12, 2, nodes).boxed()
}

fn waits() -> [Programs; 4] {
    [
        (0..4_u8).prop_map(Program::Sleep).boxed(),
        Just(Program::Callback).boxed(),
        Just(Program::Send).boxed(),
        Just(Program::Receive).boxed(),
    ]
}

fn sequential_leaves() -> Vec<Programs> {
    let panic = if cfg!(panic = "unwind") { Program::Panic } else { Program::Yield };
    let rare = prop_oneof![Just(panic), Just(Program::InterruptSelf)];
    vec![
        (0..9_u8).prop_map(Program::Succeed).boxed(),
        (0..9_u8).prop_map(Program::Step).boxed(),
        (0..9_u8).prop_map(Program::Step).boxed(),
        Just(Program::Yield).boxed(),
        (0..9_u8).prop_map(Program::Fail).boxed(),
        rare.boxed(),
    ]
}

pub fn one(part: &Programs, node: fn(Part) -> Program) -> Programs {
    part.clone().prop_map(move |inner| node(inner.into())).boxed()
}

pub fn two(part: &Programs, node: fn(Part, Part) -> Program) -> Programs {
    [part.clone(), part.clone()].prop_map(move |[a, b]| node(a.into(), b.into())).boxed()
}

fn sequential_nodes(part: &Programs) -> Vec<Programs> {
    let three = [part.clone(), part.clone(), part.clone()];
    vec![
        one(part, Program::Suspend),
        two(part, Program::Add),
        one(part, Program::MapErr),
        two(part, Program::CatchAll),
        two(part, Program::CatchCause),
        two(part, Program::Ensuring),
        two(part, Program::OnInterrupt),
        one(part, Program::Mask),
        one(part, Program::Restore),
        vec(part.clone(), 1..4).prop_map(Program::Block).boxed(),
        three.prop_map(|[a, b, c]| Program::Bracket(a.into(), b.into(), c.into())).boxed(),
        (1..4_u8, part.clone()).prop_map(|(n, body)| Program::Scoped(n, body.into())).boxed(),
    ]
}

fn concurrent_nodes(part: &Programs) -> Vec<Programs> {
    vec![
        one(part, Program::WithPermit),
        one(part, Program::Retry),
        one(part, Program::Locally),
        one(part, Program::ForkJoin),
        one(part, Program::ForkForget),
        two(part, Program::ForkInterrupt),
        two(part, Program::Race),
        two(part, Program::RaceFirst),
        two(part, Program::ZipPar),
        vec(part.clone(), 0..4).prop_map(Program::Bounded).boxed(),
        (0..4_u8, part.clone()).prop_map(|(n, body)| Program::Timeout(n, body.into())).boxed(),
        two(part, Program::JoinAwaits),
        two(part, Program::DropAwait),
    ]
}
