//! The run loop: a trampoline with its own stack of continuations.

use std::fmt::Debug;
use std::panic::Location;
use std::task::{Context, Poll};

use super::instruction::Ready;
use super::{Effect, Op, Repr, Revocation, Sink, Step, discard};
use crate::cause::{Defect, Exit, Interruption};
use crate::fiber::context::{
    Current, Deadlines, Dropped, LateStarts, Outer, Overrides, Position, RelativeMask, ScopeSlot,
    StopToken, WakerMark,
};
use crate::fiber::tree::ErasedExit;
use crate::support::overwrite::overwrite;
use crate::support::site::Site;
use crate::support::spares::Spares;
use crate::support::unwind;
use crate::turn;

/// Exits handed from frame to frame on the native stack before one is bounced off the loop.
const MAX_HAND_OVERS: usize = 32;

/// The most frames that a machine keeps room for, when it is used again.
const MAX_SPARE_FRAMES: usize = 8;

thread_local! {
    static SPARES: Spares<Box<Machine>> = const { Spares::new() };
}

/// One effect in progress. A fiber has one for its own effect, and one for each that it awaits.
#[derive(Default)]
pub(crate) struct Machine {
    stack: Vec<Op>,
    next: Option<Op>,
    /// Where it was last polled.
    pub(super) position: Position,
    mask: RelativeMask,
    /// A fiber's own effect gets these only once it needs them, which keeps a waiting fiber small.
    pub(super) regions: Option<Box<Regions>>,
    /// Counts polls. Running out of budget uses them all up.
    late_starts: LateStarts,
    /// Whether this poll began with a stop requested, and has yet to be counted.
    is_late: bool,
}

/// What an effect has entered. It lends most of this to its fiber for the length of each poll.
#[derive(Default)]
pub(super) struct Regions {
    overrides: Overrides,
    token: StopToken,
    /// Between polls, the innermost of its open scopes. During a poll, the scope of the poller.
    pub(super) scope: ScopeSlot,
    /// Whether any of its scopes has had fibers.
    pub(super) has_had_fibers: bool,
    /// An entry for each open scope.
    pub(super) deadlines: Deadlines,
}

impl Regions {
    #[inline]
    fn swap(&mut self, fiber: &Current) {
        std::mem::swap(&mut self.overrides, &mut fiber.overrides.borrow_mut());
        self.token.swap(fiber);
        if self.deadlines.len() > 0 {
            std::mem::swap(&mut self.scope, &mut fiber.scope.borrow_mut());
        }
    }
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
        let mut machine = Self::default();
        machine.load(op);
        machine
    }

    /// Gives a new or [cleared](Self::clear) machine its effect.
    #[inline]
    pub(crate) fn load(&mut self, op: Op) {
        overwrite(&mut self.next, Some(op), Option::is_none);
    }

    /// The machine of an effect that the running code awaits. It runs one level further in.
    #[inline]
    pub(crate) fn awaited(op: Op, fiber: &Current) -> Box<Self> {
        let mut machine = Self::boxed(op);
        machine.position = Position { depth: fiber.depth.get() + 1, mask: fiber.mask.get() };
        let regions = machine.regions.get_or_insert_default();
        regions.overrides.clone_from(&fiber.overrides.borrow());
        regions.token = StopToken::of_awaited_effect();
        machine
    }

    /// The machine of cleanup that is left over from a drop, for any fiber to poll.
    pub(crate) fn for_cleanup(op: Op) -> Box<Self> {
        let mut machine = Self::boxed(op);
        machine.regions.get_or_insert_default().token = StopToken::of_awaited_effect();
        machine
    }

    /// [`new`](Self::new), in the memory of a [retired](Self::retire) machine if there is one.
    #[inline]
    fn boxed(op: Op) -> Box<Self> {
        let mut machine = Spares::take(&SPARES).unwrap_or_default();
        machine.load(op);
        machine
    }

    /// Keeps a machine whose effect has ended for the next.
    pub(crate) fn retire(mut self: Box<Self>) {
        self.clear();
        Spares::keep(&SPARES, self);
    }

    /// Makes a machine whose effect has ended as good as new. It has left every mask and scope by then.
    #[inline]
    pub(crate) fn clear(&mut self) {
        if self.stack.capacity() > MAX_SPARE_FRAMES {
            self.stack = Vec::new();
        }
        match &mut self.regions {
            Some(regions) if regions.deadlines.is_blank() => {
                regions.overrides = Overrides::default();
                regions.token = StopToken::default();
                regions.has_had_fibers = false;
            }
            regions => *regions = None,
        }
        (self.position, self.mask, self.late_starts) = Default::default();
    }

    #[inline]
    pub(super) fn open_scopes(&self) -> u32 {
        self.regions.as_ref().map_or(0, |regions| regions.deadlines.len())
    }

    /// The depth at which it was last polled.
    pub(crate) fn depth(&self) -> u32 {
        self.position.depth
    }

    /// Has the effect stop at its next poll, wherever that comes from.
    pub(crate) fn mark_dropped(&mut self, why: Interruption) {
        if let Some(regions) = &mut self.regions {
            regions.token.mark_dropped(Dropped::Itself, why);
        }
    }

    /// Makes the drop of this effect, or of one around it, take effect without polling anything.
    pub(crate) fn revoke(&mut self, revocation: &mut Revocation) {
        if let Some(regions) = &mut self.regions {
            if !self.position.mask.hides(revocation.depth) {
                regions.token.mark_dropped(Dropped::Outer, revocation.why);
            }
            regions.token.revoke_waits(revocation.depth);
        }
        let is_masked = self.position.absolute(self.mask).hides(revocation.depth);
        // A destructor must find the effect's own scope: a stream, for one, has that wait for its fiber.
        let swap = |regions: &mut Option<Box<Regions>>| {
            Current::with(|fiber| regions.as_mut().zip(fiber).map(|(own, fiber)| own.swap(fiber)))
        };
        swap(&mut self.regions);
        if let Some(parked) = &mut self.next {
            parked.as_mut().revoke(revocation, is_masked);
        }
        swap(&mut self.regions);
    }

    /// Whether stopping the effect may run a finalizer or have to wait.
    pub(crate) fn needs_cleanup(&self) -> bool {
        matches!(self.mask, RelativeMask::Own(_))
            || self.regions.as_ref().is_some_and(|regions| regions.has_had_fibers)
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
        let mut level = fiber.guard();
        if let Some(regions) = &self.regions {
            regions.token.descend(fiber, &mut level);
        }
        let position = Position { depth: fiber.depth.get(), mask: fiber.mask.get() };
        let has_moved = std::mem::replace(&mut self.position, position) != position;
        if let Some(regions) = &mut self.regions {
            if has_moved {
                regions.token.note_move();
            }
            fiber.depth.set(position.depth + regions.deadlines.len());
            regions.swap(fiber);
        }
        fiber.mask.set(position.absolute(self.mask));
        fiber.block_waker.set(WakerMark::NONE);
        let outer_waker = fiber.effect_waker.replace(WakerMark::of(cx.waker()));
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
        if self.regions.is_some() || !fiber.overrides.borrow().is_empty() {
            self.regions.get_or_insert_default().swap(fiber);
        }
        fiber.effect_waker.set(outer_waker);
        self.mask = position.relative(fiber.mask.get());
        if self.next.is_some() { Poll::Pending } else { Poll::Ready(()) }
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
            self.machine.is_late = self.fiber.is_stop_requested();
            if !self.machine.is_late {
                self.machine.late_starts = LateStarts::default();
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
        self.machine.late_starts = LateStarts::USED_UP;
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
        self.machine.stack.is_empty() && self.fiber.depth.get() == 0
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
            Repr::Pending(op) if self.machine.is_late => self.start_late(op.into_op()),
            Repr::Pending(op) => Some(op.into_op()),
        }
    }

    #[cold]
    fn start_late(&mut self, unstarted: Op) -> Step {
        if !self.machine.late_starts.are_used_up(1) {
            if self.fiber.interruption().is_some() {
                self.machine.late_starts.count();
                self.machine.is_late = false;
            }
            return Some(unstarted);
        }
        let Some(why) = self.check() else { return Some(unstarted) };
        (self.machine.late_starts, self.machine.is_late) = Default::default();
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
