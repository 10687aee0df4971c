//! The run loop: a trampoline with its own stack of continuations.

use std::cell::RefCell;
use std::fmt::Debug;
use std::panic::Location;
use std::task::{Context, Poll};

use super::instruction::Ready;
use super::{Effect, Op, Repr, Revocation, Sink, Step, discard};
use crate::cause::{Defect, Exit, Interruption};
use crate::fiber::context::{
    Current, Deadlines, DropSignal, Outer, Overrides, Position, RelativeMask, ScopeSlot,
};
use crate::fiber::tree::ErasedExit;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

/// Exits handed from frame to frame on the native stack before one is bounced off the loop.
const MAX_HAND_OVERS: usize = 32;

/// Late polls after which the next new step is interrupted, whatever it is. Running out of budget
/// uses them all up. A loop that waits only inside its finalizers never does that.
const MAX_LATE_POLLS: u8 = 4;

/// How many ended machines a thread keeps, and the most frames that one of them has room for.
const MAX_SPARES: usize = 8;
const MAX_SPARE_FRAMES: usize = 8;

thread_local! {
    /// Ended machines, whose allocations the next awaited effects take over.
    #[allow(clippy::vec_box, reason = "the boxes are among those allocations")]
    static SPARES: RefCell<Vec<Box<Machine>>> = const { RefCell::new(Vec::new()) };
}

/// One effect in progress. A fiber has one for its own effect, and one for each that it awaits.
pub(crate) struct Machine {
    stack: Vec<Op>,
    next: Option<Op>,
    /// Where it was last polled.
    pub(super) position: Position,
    mask: RelativeMask,
    overrides: Overrides,
    drop_signal: DropSignal,
    /// Between polls, the innermost of its open scopes. During a poll, the scope of the poller.
    pub(super) scope: ScopeSlot,
    /// Whether any of its scopes has had fibers.
    pub(super) has_had_fibers: bool,
    /// An entry for each open scope.
    pub(super) deadlines: Option<Box<Deadlines>>,
    /// Polls in which new, unmasked work was started although a stop had been requested.
    late_polls: u8,
    /// Whether this poll began with a stop requested, and has yet to be counted.
    stop_pending: bool,
}

/// A machine during one poll: what instructions work with.
pub(crate) struct Run<'a, 'w> {
    pub(super) machine: &'a mut Machine,
    pub(crate) fiber: &'a Current<'a>,
    pub(crate) cx: &'a mut Context<'w>,
    /// Where the running instruction was built.
    pub(crate) site: Site,
    /// Present once it has shown timeouts of its own in this poll.
    pub(super) outer: Option<Outer>,
    sink: Sink<'a>,
    hand_overs: usize,
}

impl Machine {
    /// The machine of a fiber's own effect.
    #[inline]
    pub(crate) fn new(op: Op) -> Self {
        Self {
            stack: Vec::new(),
            next: Some(op),
            position: Position::default(),
            mask: RelativeMask::Inherited,
            overrides: Overrides::default(),
            drop_signal: DropSignal::default(),
            scope: ScopeSlot::Fiber,
            has_had_fibers: false,
            deadlines: None,
            late_polls: 0,
            stop_pending: false,
        }
    }

    /// The machine of an effect that the running code awaits. It runs one level further in.
    #[inline]
    pub(crate) fn awaited(op: Op, fiber: &Current) -> Box<Self> {
        let mut machine = Self::boxed(op);
        machine.position = Position { level: fiber.level.get() + 1, mask: fiber.mask.get() };
        machine.overrides.clone_from(&fiber.overrides.borrow());
        machine.drop_signal.is_awaited = true;
        machine
    }

    /// [`new`](Self::new), in the memory of a [retired](Self::retire) machine if there is one.
    #[inline]
    pub(crate) fn boxed(op: Op) -> Box<Self> {
        match SPARES.try_with(|spares| spares.borrow_mut().pop()) {
            Ok(Some(mut spare)) => {
                spare.next.get_or_insert(op);
                spare
            }
            _ => Box::new(Self::new(op)),
        }
    }

    /// Keeps a machine whose effect has ended for the next. It has left every mask and scope by then.
    pub(crate) fn retire(mut self: Box<Self>) {
        let is_small = self.stack.capacity() <= MAX_SPARE_FRAMES
            && self.deadlines.as_deref().is_none_or(Deadlines::is_blank);
        if !is_small {
            return;
        }
        // Before the list is borrowed, as an override may hold a value of the user's.
        self.overrides = Overrides::default();
        self.drop_signal = DropSignal::default();
        (self.position, self.mask, self.has_had_fibers, self.late_polls) = Default::default();
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARES {
                spares.push(self);
            }
        });
    }

    #[inline]
    pub(super) fn open_scopes(&self) -> u32 {
        self.deadlines.as_deref().map_or(0, Deadlines::len)
    }

    /// The level at which it was last polled.
    pub(crate) fn level(&self) -> u32 {
        self.position.level
    }

    /// Whether the code that polled it last had a mask that hides `level`.
    pub(crate) fn is_hidden_from(&self, level: u32) -> bool {
        self.position.mask.hides(level)
    }

    /// Makes the drop of this effect, or of one around it, take effect without polling anything.
    pub(crate) fn revoke(&mut self, revocation: &mut Revocation) {
        self.drop_signal.revoke(revocation.level);
        let is_masked = self.position.absolute(self.mask).hides(revocation.level);
        // A destructor must find the effect's own scope: a stream, for one, has that wait for its fiber.
        let swap =
            |machine: &mut Self| Current::with(|fiber| fiber.map(|f| machine.swap_regions(f)));
        swap(self);
        if let Some(parked) = &mut self.next {
            parked.as_mut().revoke(revocation, is_masked);
        }
        swap(self);
    }

    /// Whether stopping the effect may run a finalizer or have to wait.
    pub(crate) fn needs_cleanup(&self) -> bool {
        matches!(self.mask, RelativeMask::Own(_))
            || self.has_had_fibers
            || self.stack.iter().rev().chain(&self.next).any(|op| op.needs_cleanup())
    }

    /// Polls the machine of a fiber's own effect.
    #[inline]
    pub(crate) fn poll<A: 'static, E: 'static>(
        &mut self,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        let mut exit = None;
        let sink = &mut |erased: &mut dyn ErasedExit| exit = Some(erased.open());
        // Each scope and override has a frame. A mask that lasts to the fiber's end need not.
        let is_bare = self.stack.is_empty() && matches!(self.mask, RelativeMask::Inherited);
        let alone = self.next.as_mut().filter(|_| is_bare);
        match alone.and_then(|op| op.as_mut().poll_alone(fiber, cx, sink)) {
            Some(Poll::Ready(())) => {
                exit = exit.map(|exit| discard(self.next.take(), exit, fiber.record.site));
            }
            Some(Poll::Pending) => {}
            None => _ = self.poll_into(fiber, cx, sink),
        }
        exit.map_or(Poll::Pending, Poll::Ready)
    }

    /// Polls for a caller that does not know the effect's type.
    pub(crate) fn poll_boxed(
        &mut self,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Option<Box<dyn ErasedExit>> {
        let mut exit = None;
        let _ = self.poll_into(fiber, cx, &mut |erased| exit = erased.boxed());
        exit
    }

    /// Runs until the effect waits or ends. If it ends, `sink` gets its exit.
    pub(crate) fn poll_into(
        &mut self,
        fiber: &Current,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Poll<()> {
        let outer_level = fiber.level.get();
        let is_awaited = self.drop_signal.is_awaited;
        if is_awaited {
            turn::note_droppable();
        }
        let level = outer_level + u32::from(is_awaited);
        let position = Position { level, mask: fiber.mask.get() };
        if std::mem::replace(&mut self.position, position) != position {
            self.drop_signal.forget_drop();
        }
        fiber.level.set(level + self.open_scopes());
        fiber.mask.set(self.position.absolute(self.mask));
        self.swap_regions(fiber);
        let block_waker = fiber.block_waker.take();
        let effect_waker = fiber.effect_waker.replace(Current::mark_of(cx.waker()));
        let site = Location::caller();
        let mut run = Run { machine: self, fiber, cx, site, outer: None, sink, hand_overs: 0 };
        if run.machine.open_scopes() > 0 {
            run.publish_deadlines();
        }
        while let Err(payload) = unwind::catch(|| run.drive()) {
            let cause = Defect::from_panic(payload, run.site).into_cause();
            run.machine.next = Some(Box::pin(Ready(<dyn ErasedExit>::untyped(cause))));
        }
        if let Some(outer) = &mut run.outer {
            outer.restore(fiber);
        }
        fiber.block_waker.set(block_waker);
        fiber.effect_waker.set(effect_waker);
        self.swap_regions(fiber);
        self.mask = self.position.relative(fiber.mask.replace(self.position.mask));
        fiber.level.set(outer_level);
        if self.next.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }

    #[inline(always)]
    fn swap_regions(&mut self, fiber: &Current) {
        std::mem::swap(&mut self.overrides, &mut fiber.overrides.borrow_mut());
        self.drop_signal.swap(&mut fiber.drop_signal.borrow_mut());
        if self.open_scopes() > 0 {
            std::mem::swap(&mut self.scope, &mut fiber.scope.borrow_mut());
        }
    }
}

impl Drop for Machine {
    #[inline]
    fn drop(&mut self) {
        // Only a fiber that outlives its runtime's shutdown is dropped half run.
        if self.next.is_some() {
            for op in self.next.take().into_iter().chain(self.stack.drain(..).rev()) {
                unwind::contain(|| drop(op));
            }
        }
    }
}

impl Run<'_, '_> {
    fn drive(&mut self) {
        // The first instruction is free, so every poll makes progress whatever the budget.
        while let Some(mut op) = self.machine.next.take() {
            self.machine.stop_pending = self.fiber.is_stop_requested();
            if !self.machine.stop_pending {
                self.machine.late_polls = 0;
            }
            loop {
                self.hand_overs = 0;
                let Some(next) = op.start(self) else { break };
                if !turn::spend() {
                    self.preempt(next);
                    break;
                }
                op = next;
            }
            if self.machine.next.is_some() && !self.expire_deadlines() {
                return self.fiber.note_parked();
            }
        }
    }

    #[cold]
    fn preempt(&mut self, next: Op) {
        self.machine.next = Some(next);
        self.machine.late_polls = MAX_LATE_POLLS;
        turn::note_yield(self.site);
        // A refusal rather than a bare wake, so that a foreign `block_on` gets its top-up.
        let _ = turn::poll_budget(self.cx);
    }

    #[inline]
    pub(super) fn push(&mut self, frame: Op) {
        self.machine.stack.push(frame);
    }

    /// Whether the running frame's result is the exit of the fiber.
    pub(crate) fn is_outermost(&self) -> bool {
        self.machine.stack.is_empty() && self.fiber.level.get() == 0
    }

    /// Ends this poll, to start `op` again at the next.
    #[inline]
    pub(crate) fn park(&mut self, op: Op) -> Step {
        self.machine.next = Some(op);
        None
    }

    /// The interruption that must take effect here, if any.
    #[inline]
    pub(crate) fn check(&self) -> Option<Interruption> {
        self.fiber.check(self.site)
    }

    /// Asks to start user work.
    #[inline]
    pub(crate) fn admit(&mut self) -> Poll<Result<(), Interruption>> {
        self.fiber.admit(self.site, self.cx)
    }

    #[inline]
    pub(super) fn call<A, E>(
        &mut self,
        site: Site,
        f: impl FnOnce(&mut Self) -> Effect<A, E>,
    ) -> Step
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.site = site;
        let next = f(self);
        self.proceed(next)
    }

    /// Goes on with an effect that a continuation returned.
    #[inline]
    pub(super) fn proceed<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        next: Effect<A, E>,
    ) -> Step {
        match next.0 {
            Repr::Done(exit) => self.deliver(exit),
            Repr::Pending(link) if self.machine.stop_pending => self.start_late(link.into_op()),
            Repr::Pending(link) => Some(link.into_op()),
        }
    }

    #[cold]
    fn start_late(&mut self, unstarted: Op) -> Step {
        if self.machine.late_polls < MAX_LATE_POLLS {
            if self.fiber.interruption().is_some() {
                self.machine.late_polls += 1;
                self.machine.stop_pending = false;
            }
            return Some(unstarted);
        }
        let Some(why) = self.check() else { return Some(unstarted) };
        (self.machine.late_polls, self.machine.stop_pending) = (0, false);
        Some(Box::pin(Ready(
            <dyn ErasedExit>::untyped(why.into_cause())
                .map(|exit| discard(unstarted, exit, self.site)),
        )))
    }

    /// Gives `exit` to the next frame.
    #[inline]
    pub(crate) fn deliver<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        exit: Exit<A, E>,
    ) -> Step {
        // A large value takes more of the native stack, so it counts for more.
        self.hand_overs += 1 + size_of::<A>() / 256;
        if self.hand_overs > MAX_HAND_OVERS {
            return Some(Box::pin(Ready(Some(exit))));
        }
        self.hand_over(&mut Some(exit))
    }

    #[inline]
    pub(crate) fn hand_over(&mut self, erased: &mut dyn ErasedExit) -> Step {
        match self.machine.stack.pop() {
            Some(frame) => frame.resume(erased, self),
            None => {
                (self.sink)(erased);
                None
            }
        }
    }
}
