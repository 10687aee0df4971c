//! The few shapes of instruction from which every effect is built.
//!
//! An instruction with an inner effect pushes its own box as a frame, so a bind is one allocation.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::chain::Chain;
use super::{Effect, Repr, Revocation, Run};
use crate::cause::{Defect, Exit};
use crate::fiber::context::Current;
use crate::fiber::tree::ErasedExit;
use crate::support::site::Site;
use crate::support::unwind;

pub(crate) type Op = Pin<Box<dyn Instruction>>;

/// The instruction to run next. `None` means that the machine has parked or finished.
pub(crate) type Step = Option<Op>;

/// Takes an effect's exit.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&mut dyn ErasedExit);

pub(crate) trait Instruction: Send + 'static {
    /// Runs the instruction. One that parks itself is started again when the fiber wakes.
    fn start(self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step;

    /// Takes the exit of what ran above it on the stack.
    fn resume(self: Pin<Box<Self>>, _: &mut dyn ErasedExit, _: &mut Run<'_, '_>) -> Step {
        unreachable!("only frames are pushed on the stack")
    }

    /// Tells a parked instruction that an effect around it has been dropped.
    fn revoke(self: Pin<&mut Self>, _: &mut Revocation, _is_masked: bool) {}

    /// Whether an interruption that meets this frame or parked instruction may run a finalizer or wait.
    fn needs_cleanup(&self) -> bool {
        true
    }

    /// See [`Waiting::poll_as_future`]. The exit goes to `sink`.
    fn poll_as_future(
        self: Pin<&mut Self>,
        _: &Current,
        _: &Waker,
        _sink: Sink<'_>,
    ) -> Option<Poll<()>> {
        None
    }

    /// Polls an instruction that is all that is left of its fiber, if it can do without a machine then.
    /// The exit goes to `sink`, and the caller must not poll it again.
    fn poll_alone(
        self: Pin<&mut Self>,
        _: &Current,
        _: &mut Context<'_>,
        _sink: Sink<'_>,
    ) -> Option<Poll<()>> {
        None
    }

    fn as_chain(self: Pin<&mut Self>) -> Option<&mut Chain> {
        None
    }
}

/// A wait that must look for interruption itself.
pub(crate) trait Waiting<A, E>: Send + 'static {
    /// Gives the effect to go on with.
    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<A, E>>;

    /// Polls a wait that needs no machine while nothing disturbs its fiber: it is in no queue, and may
    /// simply be dropped. For any other this is `None`. It must not panic.
    fn poll_as_future(&mut self, _: &Current, _: Site, _: &Waker) -> Option<Poll<Exit<A, E>>> {
        None
    }

    /// Revokes the fibers that it waits for. It must then interrupt them at its next poll.
    fn revoke(&self) {}

    /// Whether it may do more about an interruption than end.
    fn needs_cleanup(&self) -> bool {
        true
    }
}

struct PollFn<F, const NEEDS_CLEANUP: bool>(F);

impl<A, E, F, const NEEDS_CLEANUP: bool> Waiting<A, E> for PollFn<F, NEEDS_CLEANUP>
where
    F: FnMut(&mut Run<'_, '_>) -> Poll<Effect<A, E>> + Send + 'static,
{
    #[inline]
    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<A, E>> {
        (self.0)(run)
    }

    fn needs_cleanup(&self) -> bool {
        NEEDS_CLEANUP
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
        Self::waiting_on(site, PollFn::<_, true>(f))
    }

    /// Like [`waiting`](Self::waiting), for an `f` that ends at once when it is interrupted.
    #[inline]
    pub(crate) fn waiting_without_cleanup(
        site: Site,
        f: impl FnMut(&mut Run<'_, '_>) -> Poll<Self> + Send + 'static,
    ) -> Self {
        Self::waiting_on(site, PollFn::<_, false>(f))
    }

    #[inline]
    pub(crate) fn waiting_on(site: Site, wait: impl Waiting<A, E>) -> Self {
        Self::from_instruction(Parked { wait, site, output: PhantomData })
    }

    /// Runs this effect, and then whatever `leave` makes of its exit. If that may be a finalizer, use
    /// [`then_finally`](Self::then_finally).
    #[inline]
    pub(crate) fn then<B: Send + 'static, E2: Debug + Send + 'static>(
        self,
        site: Site,
        leave: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E2> + Send + 'static,
    ) -> Effect<B, E2> {
        Effect::from_instruction(Then::<_, _, _, false> { inner: Some(self), leave, site })
    }

    /// Like [`then`](Self::then), for a `leave` that may do work after an interruption.
    #[inline]
    pub(crate) fn then_finally(
        self,
        site: Site,
        leave: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Self + Send + 'static,
    ) -> Self {
        Effect::from_instruction(Then::<_, _, _, true> { inner: Some(self), leave, site })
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

    fn needs_cleanup(&self) -> bool {
        !CHECKED
    }
}

struct Parked<A, E, W> {
    wait: W,
    site: Site,
    output: PhantomData<fn(A, E)>,
}

impl<A, E, W> Unpin for Parked<A, E, W> {}

impl<A, E, W> Instruction for Parked<A, E, W>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    W: Waiting<A, E>,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.site;
        match self.wait.poll(run) {
            Poll::Pending => run.park(self),
            Poll::Ready(Effect(Repr::Done(exit))) => run.deliver(discard(self, exit, run.site)),
            Poll::Ready(next) => {
                drop(self);
                run.proceed(next)
            }
        }
    }

    fn revoke(self: Pin<&mut Self>, _: &mut Revocation, is_masked: bool) {
        if !is_masked {
            self.wait.revoke();
        }
    }

    fn needs_cleanup(&self) -> bool {
        self.wait.needs_cleanup()
    }

    fn poll_as_future(
        self: Pin<&mut Self>,
        fiber: &Current,
        waker: &Waker,
        sink: Sink<'_>,
    ) -> Option<Poll<()>> {
        let site = self.site;
        Some(
            self.get_mut()
                .wait
                .poll_as_future(fiber, site, waker)?
                .map(|exit| sink(&mut Some(exit))),
        )
    }
}

struct Then<A, E, F, const FINALLY: bool> {
    inner: Option<Effect<A, E>>,
    leave: F,
    site: Site,
}

impl<A, E, F, const FINALLY: bool> Unpin for Then<A, E, F, FINALLY> {}

impl<A, E, B, E2, F, const FINALLY: bool> Instruction for Then<A, E, F, FINALLY>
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

    fn needs_cleanup(&self) -> bool {
        FINALLY || self.inner.is_some()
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
            Repr::Pending(op) => Some(op.into_op()),
        }
    }

    fn resume(self: Pin<Box<Self>>, input: &mut dyn ErasedExit, run: &mut Run<'_, '_>) -> Step {
        let Self { state, leave, site, .. } = unbox(self);
        let state = state.expect("a frame is pushed after its region is entered");
        run.call(site, |run| leave(state, input.open(), run))
    }

    fn needs_cleanup(&self) -> bool {
        self.before.is_some()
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
