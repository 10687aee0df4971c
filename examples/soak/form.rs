//! The parts of a random program that are plain async code.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::program::{Part, Program, Programs};

/// A part that is a form too runs in the same async block. Any other is an awaited effect.
#[derive(Clone, Debug)]
pub enum Form {
    Step(u8),
    Fail(u8),
    Panic,
    Yield,
    Sleep(u8),
    Then(Part, Part),
    /// Keeps a local variable while the part runs.
    Local(Part),

    Join(Part, Part),
    Unordered(Vec<Program>),
    Buffered(Vec<Program>),
    /// Takes one item from a `buffered` stream, and the rest in another block.
    HandedOn(Vec<Program>),
    /// Drops the loser.
    Select(Part, Part),
    /// Where tokio is not running, a `select` with a sleep stands in.
    TokioTimeout(u8, Part),
    TaskLocal(Part),
    Instrument(Part),
    /// Awaits one clone of a `Shared` here, and another there.
    Shared(Destination, Part),
    /// Polls the first part once, leaves it while the second runs, and awaits it there.
    Move(Destination, Part, Part),
    /// Polls the part once in an inner block, which gives it back as its value.
    MoveOut(Part),
    /// Polls the part once, and gives it to a tokio task if tokio is running.
    MoveToTask(Part),
    /// A plain sibling keeps, for this many ticks, what the part's finalizer needs.
    Contend(Resource, u8, Part),
    /// Receives from a channel in a loop, and often gives a receive up.
    Poll(Channel, GiveUp),

    Timeout(u8, Part),
    TimeoutAt(u8, Part),
    /// Signal and body.
    Until(Part, Part),
    Race(Part, Part),
    RaceFirst(Part, Part),
    Zip(Part, Part),
    All(Part, Part, Part),
    ForEach(Vec<Program>),
    /// The stream runs the first part before its last item.
    ForEachConcurrent(Part, Vec<Program>),
    Ensuring(Part, Part),
    TryEnsuring(Part, Part),
    Settle(Part, Part),
    Uninterruptible(Part),
    /// Masked, but stops the part when it hears of an interruption.
    UntilInterrupted(Part),
    Retry(Part),
}

#[derive(Clone, Copy, Debug)]
pub enum Destination {
    SameBlock,
    InnerBlock,
    BorrowedTimeout,
    Fiber,
}

#[derive(Clone, Copy, Debug)]
pub enum Resource {
    Mutex,
    TokioMutex,
    Permit,
    TokioPermit,
    Sender,
    TokioSender,
}

#[derive(Clone, Copy, Debug)]
pub enum Channel {
    Ours,
    Tokio,
}

#[derive(Clone, Copy, Debug)]
pub enum GiveUp {
    Select,
    Until,
    Timeout,
    OwnedTimeout,
}

impl Form {
    /// Whether a panic may unwind out of it, and so drop its siblings.
    pub fn may_unwind(&self) -> bool {
        match self {
            Self::Panic => true,
            Self::Local(a) | Self::TaskLocal(a) | Self::Instrument(a) | Self::Retry(a) => {
                a.may_unwind()
            }
            Self::TokioTimeout(_, a) | Self::MoveOut(a) => a.may_unwind(),
            Self::Then(a, b) | Self::Join(a, b) | Self::Select(a, b) | Self::Move(_, a, b) => {
                a.may_unwind() || b.may_unwind()
            }
            Self::Unordered(parts) | Self::Buffered(parts) => parts.iter().any(Program::may_unwind),
            _ => false,
        }
    }
}

impl From<Form> for Program {
    fn from(form: Form) -> Self {
        Self::Future(form)
    }
}

pub fn forms(forms: impl Strategy<Value = Form> + 'static) -> Programs {
    forms.prop_map(Program::Future).boxed()
}

pub fn one(part: &Programs, form: fn(Part) -> Form) -> Programs {
    forms(part.clone().prop_map(move |inner| form(inner.into())))
}

pub fn two(a: &Programs, b: &Programs, form: fn(Part, Part) -> Form) -> Programs {
    forms((a.clone(), b.clone()).prop_map(move |(a, b)| form(a.into(), b.into())))
}

pub fn many(part: &Programs, form: fn(Vec<Program>) -> Form) -> Programs {
    forms(vec(part.clone(), 0..4).prop_map(form))
}

fn timed(part: &Programs, form: fn(u8, Part) -> Form) -> Programs {
    forms((0..4_u8, part.clone()).prop_map(move |(ticks, inner)| form(ticks, inner.into())))
}

pub fn leaves() -> Vec<Programs> {
    let panic = if cfg!(panic = "unwind") { Form::Panic } else { Form::Yield };
    let ways = [GiveUp::Select, GiveUp::Until, GiveUp::Timeout, GiveUp::OwnedTimeout];
    let polls = (select(vec![Channel::Ours, Channel::Tokio]), select(ways.to_vec()));
    vec![
        forms(prop_oneof![(0..9_u8).prop_map(Form::Step), Just(Form::Yield)]),
        forms(prop_oneof![2 => (0..9_u8).prop_map(Form::Fail), 1 => Just(panic)]),
        forms((0..4_u8).prop_map(Form::Sleep)),
        forms(polls.prop_map(|(channel, give_up)| Form::Poll(channel, give_up))),
    ]
}

/// `quiet` parts never fail, since a failure in a plain task would be printed.
pub fn foreign_nodes(part: &Programs, quiet: &Programs) -> Vec<Programs> {
    use Destination::{BorrowedTimeout, Fiber, InnerBlock, SameBlock};
    use Resource::{Mutex, Permit, Sender, TokioMutex, TokioPermit, TokioSender};

    let there = || select(vec![SameBlock, InnerBlock, BorrowedTimeout, Fiber]);
    let resource = select(vec![Mutex, TokioMutex, Permit, TokioPermit, Sender, TokioSender]);
    let part_of = || part.clone().prop_map(Box::new);
    vec![
        two(part, part, Form::Then),
        one(part, Form::Local),
        two(part, part, Form::Join),
        many(part, Form::Unordered),
        many(part, Form::Buffered),
        many(part, Form::HandedOn),
        two(part, part, Form::Select),
        timed(part, Form::TokioTimeout),
        one(part, Form::TaskLocal),
        one(part, Form::Instrument),
        forms((there(), part_of()).prop_map(|(there, a)| Form::Shared(there, a))),
        forms((there(), part_of(), part_of()).prop_map(|(there, a, b)| Form::Move(there, a, b))),
        one(part, Form::MoveOut),
        one(quiet, Form::MoveToTask),
        forms((resource, 0..4_u8, part_of()).prop_map(|(what, n, a)| Form::Contend(what, n, a))),
    ]
}

pub fn borrowing_nodes(part: &Programs) -> Vec<Programs> {
    let (part_of, parts) = (|| part.clone().prop_map(Box::new), vec(part.clone(), 0..4));
    vec![
        timed(part, Form::Timeout),
        timed(part, Form::TimeoutAt),
        two(part, part, Form::Until),
        two(part, part, Form::Race),
        two(part, part, Form::RaceFirst),
        two(part, part, Form::Zip),
        forms([part_of(), part_of(), part_of()].prop_map(|[a, b, c]| Form::All(a, b, c))),
        many(part, Form::ForEach),
        forms((part_of(), parts).prop_map(|(a, parts)| Form::ForEachConcurrent(a, parts))),
        two(part, part, Form::Ensuring),
        two(part, part, Form::TryEnsuring),
        two(part, part, Form::Settle),
        one(part, Form::Uninterruptible),
        one(part, Form::UntilInterrupted),
        one(part, Form::Retry),
    ]
}
