//! The `Effect` type itself. Its public constructors and combinators are a floor up.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::num::NonZeroUsize;
use std::panic::Location;

use super::chain::Chain;
use super::instruction::{Instruction, Op, Ready};
use crate::cause::{Exit, Interruption};
use crate::fiber::bridge::Block;
use crate::fiber::task::{EffectBody, Fiber, Launch};
use crate::support::deep_drop;
use crate::support::site::Site;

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
/// `effect.await` gives a `Result<A, E>`. Inside a fiber, the effect runs as part of that fiber, and a
/// defect or an interruption ends the enclosing async block. Outside, it becomes a root fiber that is
/// polled in place: a defect resumes its panic, and an interruption panics. Await
/// [`sandbox`](Self::sandbox) to get either as a value.
///
/// Dropping the future interrupts the effect, and its finalizers still run. See
/// [`EffectFuture`](crate::EffectFuture).
#[must_use = "an effect does nothing until it is awaited, forked or run"]
pub struct Effect<A, E = Infallible>(pub(crate) Repr<A, E>);

pub(crate) enum Repr<A, E> {
    Done(Exit<A, E>),
    Pending(Link),
}

/// Owns an instruction, and drops it without recursing through the effects inside it.
pub(crate) struct Link {
    op: Option<Op>,
    /// The length of the row of binds that it ends, until that row becomes a [`Chain`].
    pub(super) row: NonZeroUsize,
}

impl Link {
    #[inline]
    pub(super) fn new(op: Op) -> Self {
        Self { op: Some(op), row: NonZeroUsize::MIN }
    }

    pub(super) fn as_chain(&mut self) -> Option<&mut Chain> {
        self.op.as_mut()?.as_mut().as_chain()
    }

    #[inline]
    pub(crate) fn into_op(mut self) -> Op {
        self.op.take().expect("only `drop` leaves a link empty")
    }
}

impl Drop for Link {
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
        Self(Repr::Pending(Link::new(op)))
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    pub(crate) fn into_op(self) -> Op {
        match self.0 {
            Repr::Done(exit) => Box::pin(Ready(Some(exit))),
            Repr::Pending(link) => link.into_op(),
        }
    }

    /// Converts `effect`, blaming `site` if it panics.
    #[inline]
    pub(crate) fn built(effect: impl IntoEffect<A, E>, site: Site) -> Self {
        effect.into_effect_at(At(site))
    }
}

impl<A, E> Debug for Effect<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Effect").finish_non_exhaustive()
    }
}

/// A source location, in a type that other crates cannot name.
#[derive(Debug)]
pub struct At(Site);

/// Anything that can run as an [`Effect`]: an effect, a [`Task`](crate::Task), or a future that
/// returns a `Result`.
///
/// ```
/// use fibrant::{Effect, IntoEffect};
///
/// fn logged<A: Send + 'static>(work: impl IntoEffect<A, String>) -> Effect<A, String> {
///     work.into_effect().ensuring(Effect::sync(|| println!("done")))
/// }
///
/// let from_effect = logged(Effect::succeed(1));
/// let from_future = logged(async { Ok(1) });
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as an `Effect<{A}, {E}>`",
    label = "expected an `Effect<{A}, {E}>`, or a future of `Result<{A}, {E}>`",
    note = "`map` changes an effect's value, and `map_err`, `err_into` and `widen` its error type",
    note = "`try_ensuring` takes a finalizer that can fail, and `or_die` and `ignore` remove an error type",
    note = "`Effect::succeed` lifts a value, and `Effect::infallible` a future that cannot fail"
)]
pub trait IntoEffect<A, E>: Sized + Send + 'static {
    /// Makes the effect. Nothing runs yet.
    #[track_caller]
    fn into_effect(self) -> Effect<A, E>;

    #[doc(hidden)]
    #[inline]
    fn into_effect_at(self, _: At) -> Effect<A, E> {
        self.into_effect()
    }

    /// Starts a fiber. A future overrides this to live inside its task, with no box of its own.
    #[doc(hidden)]
    #[inline]
    fn into_fiber(self, launch: Launch<'_>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let body = EffectBody::new(self.into_effect_at(At(launch.site())));
        launch.start(body)
    }
}

impl<A: Send + 'static, E: Send + 'static> IntoEffect<A, E> for Effect<A, E> {
    #[inline]
    fn into_effect(self) -> Self {
        self
    }
}

impl<A, E, F> IntoEffect<A, E> for F
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    fn into_effect(self) -> Effect<A, E> {
        self.into_effect_at(At(Location::caller()))
    }

    #[inline]
    fn into_effect_at(self, At(site): At) -> Effect<A, E> {
        Effect::from_instruction(Block::new(self, site))
    }

    #[inline]
    fn into_fiber(self, launch: Launch<'_>) -> Fiber<A, E> {
        let body = Block::new(self, launch.site());
        launch.start(body)
    }
}
