//! A long row of binds, kept in one queue instead of one inside the other.
//!
//! The row is then walked once and in order, and a closure that captures nothing costs no allocation.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;

use super::effect::OwnedOp;
use super::{Effect, Instruction, Repr, Run, Step};
use crate::cause::Exit;
use crate::fiber::tree::ErasedExit;
use crate::support::site::Site;

/// Binds in a row, up to which nesting is cheaper than a queue.
const LONGEST_NESTING: usize = 16;

pub(crate) struct Chain {
    first: Option<OwnedOp>,
    rest: VecDeque<(Box<dyn Continuation>, Site)>,
}

trait Continuation: Send {
    fn resume(self: Box<Self>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step;
}

struct Typed<A, E, F>(F, PhantomData<fn(A, E)>);

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// [`then`](Self::then), for the combinators that programs line up by the thousand.
    #[inline]
    pub(crate) fn then_in_row<B: Send + 'static>(
        self,
        site: Site,
        leave: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E> + Send + 'static,
    ) -> Effect<B, E> {
        let Repr::Pending(op) = self.0 else { return self.then(site, leave) };
        let row = op.row;
        if row.get() < LONGEST_NESTING {
            let mut longer = Self(Repr::Pending(op)).then(site, leave);
            if let Repr::Pending(op) = &mut longer.0 {
                op.row = row.saturating_add(1);
            }
            return longer;
        }
        Effect(Repr::Pending(append(op, Box::new(Typed(leave, PhantomData)), site)))
    }
}

fn append(mut op: OwnedOp, next: Box<dyn Continuation>, site: Site) -> OwnedOp {
    if let Some(chain) = op.as_chain() {
        chain.rest.push_back((next, site));
        return op;
    }
    let row = op.row;
    let mut chained =
        OwnedOp::new(Box::pin(Chain { first: Some(op), rest: [(next, site)].into() }));
    chained.row = row;
    chained
}

impl Instruction for Chain {
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        let first = self.first.take().expect("an instruction starts once");
        run.push(self);
        Some(first.into_op())
    }

    fn resume(mut self: Pin<Box<Self>>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let next;
        (next, run.site) = self.rest.pop_front().expect("an empty chain leaves the stack");
        if self.rest.is_empty() {
            drop(self)
        } else {
            run.push(self)
        }
        next.resume(input, run)
    }

    fn needs_cleanup(&self) -> bool {
        self.first.is_some()
    }

    fn as_chain(self: Pin<&mut Self>) -> Option<&mut Self> {
        Some(self.get_mut())
    }
}

impl<A, B, E, F> Continuation for Typed<A, E, F>
where
    A: Send + 'static,
    B: Send + 'static,
    E: Debug + Send + 'static,
    F: FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E> + Send + 'static,
{
    fn resume(self: Box<Self>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let leave = self.0;
        run.call(run.site, |run| leave(input.open(), run))
    }
}
