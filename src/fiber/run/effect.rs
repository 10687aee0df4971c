//! The `Effect` type itself. Its public constructors and combinators are in `crate::effect`.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::num::NonZeroUsize;
use std::task::{Poll, Waker};

use super::chain::Chain;
use super::instruction::{Instruction, Op, Ready, Sink};
use crate::cause::{Exit, Interruption};
use crate::fiber::context::Current;
use crate::support::deep_drop;

/// A description of work that ends with an `A`, fails with an `E`, dies of a defect or is
/// interrupted.
///
/// Building an effect runs nothing. It runs once, when it is awaited, forked or given to a
/// [`Runtime`](crate::Runtime); a [`Task`](crate::Task) is the form that can run many times.
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// let parse = Effect::attempt(|| "20".parse::<u32>()).map(|n| n + 1);
/// let double = Effect::new(async { Ok(parse.await? * 2) });
/// assert_eq!(Runtime::new()?.block_on(double), Ok::<_, fibrant::Cause<std::num::ParseIntError>>(42));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Awaiting
///
/// `effect.await` gives a `Result<A, E>`. That has no room for a panic or an interruption, so after
/// either of those **the `.await` never returns**:
///
/// - Inside a fiber, the effect runs as part of that fiber. The async block that awaits it is dropped
///   at that `.await`, and the block's own effect ends with the cause.
/// - Outside a fiber, as in a tokio task, the effect is a root fiber that the task polls. A defect
///   resumes its panic, and an interruption panics.
///
/// Await [`sandbox`](Self::sandbox) to get the cause as a value.
///
/// Dropping the future interrupts the effect, and its finalizers still run, in the background. For
/// that and for cancel safety, see [`EffectFuture`](crate::EffectFuture).
#[doc(alias("ZIO", "IO"))]
#[must_use = "an effect does nothing until it is awaited, forked or run"]
pub struct Effect<A, E = Infallible>(pub(crate) Repr<A, E>);

pub(crate) enum Repr<A, E> {
    Done(Exit<A, E>),
    Pending(OwnedOp),
}

/// Owns an instruction, and drops it without recursing through the effects inside it.
pub(crate) struct OwnedOp {
    op: Option<Op>,
    /// The length of the row of binds that it ends, until that row becomes a [`Chain`].
    pub(super) row: NonZeroUsize,
}

impl OwnedOp {
    #[inline]
    pub(super) fn new(op: Op) -> Self {
        Self { op: Some(op), row: NonZeroUsize::MIN }
    }

    pub(super) fn as_chain(&mut self) -> Option<&mut Chain> {
        self.op.as_mut()?.as_mut().as_chain()
    }

    #[inline]
    pub(crate) fn poll_as_future(
        &mut self,
        fiber: &Current,
        waker: &Waker,
        sink: Sink<'_>,
    ) -> Option<Poll<()>> {
        self.op.as_mut()?.as_mut().poll_as_future(fiber, waker, sink)
    }

    #[inline]
    pub(crate) fn into_op(mut self) -> Op {
        self.op.take().expect("only `drop` leaves it empty")
    }
}

impl Drop for OwnedOp {
    #[inline]
    fn drop(&mut self) {
        if let Some(op) = self.op.take() {
            deep_drop::drop_link(op);
        }
    }
}

impl<A, E> Effect<A, E> {
    #[inline]
    pub(crate) fn done(exit: Exit<A, E>) -> Self {
        Self(Repr::Done(exit))
    }

    pub(crate) fn interrupted(why: Interruption) -> Self {
        Self::done(Err(why.into_cause()))
    }

    /// The caller vouches that `instruction` ends with an `Exit<A, E>`.
    #[inline]
    pub(crate) fn from_instruction(instruction: impl Instruction) -> Self {
        // Allocating first lets the compiler build it in place, where `Box::pin` copies it.
        let op = Box::into_pin(Box::write(Box::new_uninit(), instruction));
        Self(Repr::Pending(OwnedOp::new(op)))
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    pub(crate) fn into_op(self) -> Op {
        match self.0 {
            Repr::Done(exit) => Box::pin(Ready(Some(exit))),
            Repr::Pending(op) => op.into_op(),
        }
    }
}

impl<A, E> Debug for Effect<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Effect").finish_non_exhaustive()
    }
}
