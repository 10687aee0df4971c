//! The few shapes of instruction from which every effect is built.
//!
//! An instruction with an inner effect pushes its own box as a frame, so a bind is one allocation.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::Poll;

use super::chain::Chain;
use super::{Effect, Repr, Run};
use crate::cause::{Defect, Exit};
use crate::fiber::tree::ErasedExit;
use crate::support::site::Site;
use crate::support::unwind;

pub(crate) type Op = Pin<Box<dyn Instruction>>;

/// The instruction to run next. `None` means that the machine has parked or finished.
pub(crate) type Step = Option<Op>;

pub(crate) trait Instruction: Send + 'static {
    /// Runs the instruction. One that parks itself is started again when the fiber wakes.
    fn start(self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step;

    /// Takes the exit of what ran above it on the stack.
    fn resume(self: Pin<Box<Self>>, _: &mut dyn ErasedExit, _: &mut Run<'_, '_>) -> Step {
        unreachable!("only frames are pushed on the stack")
    }

    /// Gives up what a parked instruction waits on, as it is about to be interrupted.
    fn stop_waiting(self: Pin<&mut Self>) {}

    fn as_chain(self: Pin<&mut Self>) -> Option<&mut Chain> {
        None
    }
}

/// Drops `unused`, adding its destructor's panic to `exit` so that neither is lost.
#[inline]
pub(crate) fn discard<T, A, E>(unused: T, exit: Exit<A, E>, site: Site) -> Exit<A, E> {
    match unwind::catch(|| drop(unused)) {
        Ok(()) => exit,
        Err(payload) => {
            let mut earlier = None;
            unwind::contain(|| earlier = exit.err());
            Err(Defect::from_panic(payload, site).into_cause().after(earlier))
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Calls `f` and goes on with what it returns. Interruption does not stop it from starting.
    #[inline]
    pub(crate) fn step(
        site: Site,
        f: impl FnOnce(&mut Run<'_, '_>) -> Self + Send + 'static,
    ) -> Self {
        Self::from_instruction(Call::<_, false> { f, site })
    }

    /// Like [`step`](Self::step), but a pending interruption takes effect in its place.
    #[inline]
    pub(crate) fn checked_step(
        site: Site,
        f: impl FnOnce(&mut Run<'_, '_>) -> Self + Send + 'static,
    ) -> Self {
        Self::from_instruction(Call::<_, true> { f, site })
    }

    /// Polls `f` until it gives the effect to go on with. It must look for interruption itself.
    #[inline]
    pub(crate) fn waiting(
        site: Site,
        f: impl FnMut(&mut Run<'_, '_>) -> Poll<Self> + Send + 'static,
    ) -> Self {
        Self::from_instruction(Waiting { f, site })
    }

    /// Runs this effect, and then whatever `leave` makes of its exit.
    #[inline]
    pub(crate) fn then<B: Send + 'static, E2: Debug + Send + 'static>(
        self,
        site: Site,
        leave: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
    ) -> Effect<B, E2> {
        Effect::from_instruction(Then { inner: Some(self), leave, site })
    }

    /// Like [`then`](Self::then), with an `enter` that runs first and must not panic.
    #[inline]
    pub(crate) fn around<S: Send + 'static, B: Send + 'static, E2: Debug + Send + 'static>(
        self,
        site: Site,
        enter: impl FnOnce(&mut Run<'_, '_>) -> S + Send + 'static,
        leave: impl FnOnce(S, Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
    ) -> Effect<B, E2> {
        Effect::from_instruction(Around { before: Some((enter, self)), state: None, leave, site })
    }
}

impl Run<'_, '_> {
    /// Has `leave` take the exit of the effect that the running instruction goes on with.
    pub(crate) fn on_return<A, E, B, E2>(
        &mut self,
        leave: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
    ) where
        A: Send + 'static,
        E: Debug + Send + 'static,
        B: Send + 'static,
        E2: Debug + Send + 'static,
    {
        self.push(Box::pin(Frame { leave, site: self.site, input: PhantomData }));
    }
}

/// An exit that has been produced and only needs handing on.
pub(super) struct Ready<A, E>(pub(super) Option<Exit<A, E>>);

impl<A, E> Unpin for Ready<A, E> {}

impl<A: Send + 'static, E: Debug + Send + 'static> Instruction for Ready<A, E> {
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.hand_over(&mut self.0)
    }
}

struct Call<F, const CHECKED: bool> {
    f: F,
    site: Site,
}

impl<F, const CHECKED: bool> Unpin for Call<F, CHECKED> {}

impl<A, E, F, const CHECKED: bool> Instruction for Call<F, CHECKED>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: FnOnce(&mut Run<'_, '_>) -> Effect<A, E> + Send + 'static,
{
    fn start(self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.site;
        if CHECKED {
            match run.admit() {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(why)) => {
                    return run.deliver::<A, E>(discard(self, Err(why.into_cause()), run.site));
                }
                Poll::Pending => return run.park(self),
            }
        }
        let next = (unbox(self).f)(run);
        run.proceed(next)
    }
}

struct Waiting<F> {
    f: F,
    site: Site,
}

impl<F> Unpin for Waiting<F> {}

impl<A, E, F> Instruction for Waiting<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: FnMut(&mut Run<'_, '_>) -> Poll<Effect<A, E>> + Send + 'static,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.site;
        match (self.f)(run) {
            Poll::Pending => run.park(self),
            Poll::Ready(Effect(Repr::Done(exit))) => run.deliver(discard(self, exit, run.site)),
            Poll::Ready(next) => {
                drop(self);
                run.proceed(next)
            }
        }
    }
}

struct Then<A, E, F> {
    inner: Option<Effect<A, E>>,
    leave: F,
    site: Site,
}

impl<A, E, F> Unpin for Then<A, E, F> {}

impl<A, E, B, E2, F> Instruction for Then<A, E, F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    B: Send + 'static,
    E2: Debug + Send + 'static,
    F: FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        // Writing to the box just before moving out of it would stall the processor's wide loads.
        if let Some(inner) = self.inner.take_if(|inner| matches!(inner.0, Repr::Pending(_))) {
            run.push(self);
            return Some(inner.into_op());
        }
        let Self { inner: Some(Effect(Repr::Done(exit))), leave, site } = unbox(self) else {
            unreachable!("an instruction starts once")
        };
        run.call(site, |run| leave(exit, run))
    }

    fn resume(self: Pin<Box<Self>>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let Self { leave, site, .. } = unbox(self);
        run.call(site, |run| leave(input.open(), run))
    }
}

struct Around<A, E, Enter, S, Leave> {
    before: Option<(Enter, Effect<A, E>)>,
    state: Option<S>,
    leave: Leave,
    site: Site,
}

impl<A, E, Enter, S, Leave> Unpin for Around<A, E, Enter, S, Leave> {}

impl<A, E, B, E2, Enter, S, Leave> Instruction for Around<A, E, Enter, S, Leave>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    B: Send + 'static,
    E2: Debug + Send + 'static,
    S: Send + 'static,
    Enter: FnOnce(&mut Run<'_, '_>) -> S + Send + 'static,
    Leave: FnOnce(S, Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.site;
        let (enter, inner) = self.before.take().expect("an instruction starts once");
        self.state = Some(enter(run));
        run.push(self);
        match inner.0 {
            Repr::Done(exit) => run.deliver(exit),
            Repr::Pending(link) => Some(link.into_op()),
        }
    }

    fn resume(self: Pin<Box<Self>>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let Self { state, leave, site, .. } = unbox(self);
        let state = state.expect("a frame is pushed after its region is entered");
        run.call(site, |run| leave(state, input.open(), run))
    }
}

struct Frame<A, E, F> {
    leave: F,
    site: Site,
    input: PhantomData<fn(A, E)>,
}

impl<A, E, F> Unpin for Frame<A, E, F> {}

impl<A, E, B, E2, F> Instruction for Frame<A, E, F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    B: Send + 'static,
    E2: Debug + Send + 'static,
    F: FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
{
    fn start(self: Pin<Box<Self>>, _: &mut Run<'_, '_>) -> Step {
        unreachable!("a bare frame is only ever resumed")
    }

    fn resume(self: Pin<Box<Self>>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let Self { leave, site, .. } = unbox(self);
        run.call(site, |run| leave(input.open(), run))
    }
}

/// Frees the box before its contents are used, so that the next instruction can have its memory.
#[inline]
fn unbox<T: Unpin>(instruction: Pin<Box<T>>) -> T {
    *Pin::into_inner(instruction)
}
