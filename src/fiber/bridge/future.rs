//! An effect that is awaited.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::num::NonZeroU32;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::FusedFuture;

use super::awaited::{Awaited, Resumed, prepare_start};
use super::block::Block;
use super::entry::{Held, Work};
use super::halt::{HaltReason, Halted};
use super::hold::Hold;
use crate::cause::Exit;
use crate::fiber::context::{Current, WakerMark};
use crate::fiber::run::{Effect, OwnedOp, Repr, discard};
use crate::fiber::task::RootEffect;
use crate::fiber::tree::ErasedExit;
use crate::support::overwrite::overwrite;
use crate::support::site::Site;
use crate::turn::{self, Refused};

/// The future of an awaited [`Effect`].
///
/// Dropping it interrupts the effect, whose finalizers still run, async ones too:
///
/// - Inside a fiber they run while the enclosing async block goes on, and the block waits for them at its end.
/// - Outside, the runtime takes them over, and [`wait_for_cleanup`](crate::wait_for_cleanup) waits for
///   them.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, sleep, wait_for_cleanup};
///
/// # #[tokio::main] async fn main() {
/// let (done, cleaned) = std::sync::mpsc::channel();
/// let work = Effect::<()>::never().ensuring(async move {
///     sleep(Duration::from_millis(1)).await;
///     done.send(()).unwrap();
///     Ok(())
/// });
/// tokio::select! {
///     biased;
///     _ = work => unreachable!(),
///     () = tokio::task::yield_now() => {}
/// }
/// wait_for_cleanup().await;
/// assert!(cleaned.try_recv().is_ok());
/// # }
/// ```
///
/// # Moving and sharing
/// A half-polled effect may be polled next from another block, fiber, task or thread. It is then masked,
/// timed out and interrupted as the code that polled it last is. So an effect in a `Shared` future is
/// interrupted for all its users when the block that polled it last is. To share a result safely, use
/// [`Fiber::shared`](crate::Fiber::shared) or [`Task::memoize`](crate::Task::memoize).
///
/// # Cancel safety
/// Once the drop has returned, the unmasked parts of the effect take no more items, permits or locks.
/// What they had taken before is dropped.
#[must_use = "futures do nothing unless they are awaited"]
pub struct EffectFuture<A, E = Infallible> {
    state: State<A, E>,
    site: Site,
    refused: Refused,
    /// The turn of its latest poll.
    epoch: NonZeroU32,
    /// Whether its latest poll used up tokio's budget.
    must_yield: bool,
}

enum State<A, E> {
    Unstarted(Effect<A, E>),
    /// A wait that is polled as a plain future, with no machine and no entry.
    Plain(OwnedOp),
    Awaited(Awaited),
    /// An effect that was polled outside any block, and so is a fiber of its own.
    Root(RootEffect<A, E>, Option<Box<Moved>>),
    Halted(Box<Halted>),
    Finished,
}

/// What a root has only if it has been in a block too.
#[derive(Default)]
struct Moved {
    hold: Hold,
    /// Whether it began in a block, which may have interrupted it before it was polled here.
    has_left_block: bool,
}

impl<A, E> Unpin for EffectFuture<A, E> {}

impl<A, E> Drop for EffectFuture<A, E> {
    #[inline]
    fn drop(&mut self) {
        if let State::Awaited(awaited) = &self.state {
            awaited.entry.abandon(self.site);
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> IntoFuture for Effect<A, E> {
    type Output = Result<A, E>;
    type IntoFuture = EffectFuture<A, E>;

    #[track_caller]
    #[inline]
    fn into_future(self) -> EffectFuture<A, E> {
        EffectFuture::new(State::Unstarted(self), Location::caller())
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Future for EffectFuture<A, E> {
    type Output = Result<A, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<A, E>> {
        let this = self.get_mut();
        if std::mem::take(&mut this.must_yield) {
            // It sits this poll of the task out, so that a sibling after it gets some of the budget.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let had_budget = !matches!(this.state, State::Unstarted(_)) && turn::has_host_budget_left();
        let poll = Current::with_block(|block| {
            let poll = this.poll_exit(block, cx);
            match (&poll, block) {
                (Poll::Pending, Some(fiber)) => fiber.watch_for_stall(cx.waker(), this.site),
                (Poll::Ready(Ok(_)), Some(fiber)) => fiber.note_delivery(),
                _ => {}
            }
            poll
        });
        match poll {
            Poll::Ready(Ok(value)) => return Poll::Ready(Ok(value)),
            Poll::Ready(Err(cause)) if cause.is_failures_only() => {
                return Poll::Ready(Err(cause.into_failure().expect("it holds only failures")));
            }
            Poll::Ready(Err(cause)) => {
                this.state = State::Halted(Halted::new(cause.erase(), this.site, cx));
            }
            Poll::Pending => this.must_yield = had_budget && !turn::has_host_budget_left(),
        }
        Poll::Pending
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> EffectFuture<A, E> {
    #[inline]
    fn new(state: State<A, E>, site: Site) -> Self {
        Self { state, site, refused: Refused::default(), epoch: NonZeroU32::MIN, must_yield: false }
    }

    /// Ends as a fiber has. If a shutdown has stopped that fiber, a tokio task that awaits this ends
    /// with no panic message, as nothing is wrong.
    pub(crate) fn of_exit(exit: Exit<A, E>, site: Site) -> Self {
        let state = match exit {
            Err(cause) if cause.is_interrupted_only() && turn::current_fiber() == 0 => {
                State::Halted(Halted::known(HaltReason::of(&cause)))
            }
            exit => State::Unstarted(Effect::done(exit)),
        };
        Self::new(state, site)
    }

    #[inline]
    fn poll_exit(&mut self, block: Option<&Current>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        if let (State::Awaited(awaited), Some(block)) = (&mut self.state, block) {
            let mut exit = None;
            match awaited.resume(&mut self.epoch, block, cx, &mut |ended| exit = Some(ended.open()))
            {
                Resumed::Pending => {}
                Resumed::Ended { machine, has_awaiter } => {
                    self.take_awaited().end(block, has_awaiter);
                    machine.retire();
                }
                Resumed::Driven => return self.resume_driven(cx),
            }
            return exit.map_or(Poll::Pending, Poll::Ready);
        }
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Unstarted(effect) => self.start(effect, block, cx),
            State::Plain(op) => match block {
                Some(block) => self.resume_plain(op, block, cx),
                None => self.poll_other(State::Plain(op), cx),
            },
            State::Root(root, None) if block.is_none() => self.poll_root(root, cx),
            state => self.poll_other(state, cx),
        }
    }

    #[inline]
    fn take_awaited(&mut self) -> Awaited {
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Awaited(awaited) => awaited,
            _ => unreachable!("the effect was running in a block"),
        }
    }

    #[inline(never)]
    fn poll_other(&mut self, state: State<A, E>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        match state {
            State::Root(root, moved) => self.poll_moved_root(root, moved.unwrap_or_default(), cx),
            State::Halted(mut halted) => {
                halted.poll(self.site, cx);
                self.state = State::Halted(halted);
                Poll::Pending
            }
            State::Finished => {
                panic!("the effect awaited at {} was polled after it had finished", self.site)
            }
            // It has left its block for a plain task, so it gets a fiber and a block to be awaited in.
            moved => {
                let block = Block::new(Self::new(moved, self.site), self.site);
                let root = RootEffect::new(Effect::from_instruction(block), self.site);
                let moved = Moved { has_left_block: true, ..Moved::default() };
                self.poll_moved_root(root, Box::new(moved), cx)
            }
        }
    }

    #[inline]
    fn poll_root(&mut self, mut root: RootEffect<A, E>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let poll = root.poll(cx);
        if poll.is_pending() {
            overwrite(&mut self.state, State::Root(root, None), |old| {
                matches!(old, State::Finished)
            });
        }
        poll
    }

    fn poll_moved_root(
        &mut self,
        mut root: RootEffect<A, E>,
        mut moved: Box<Moved>,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        // If it is in a block now, that block's interruption is its own.
        let held = Current::with_block(|fiber| {
            let (fiber, record) = (fiber?, root.record());
            if let Some(why) = fiber.interruption() {
                if fiber.is_revoked() {
                    record.revoke();
                }
                fiber.share_cleanup(record);
                record.interrupt(why);
            }
            Some(Held::Root(Arc::clone(record), fiber.mask.get()))
        });
        let poll = moved.hold.around(cx, |cx| root.poll(cx));
        match &poll {
            Poll::Pending => {
                if held.is_some() {
                    moved.hold.keep(held, cx);
                }
                self.state = State::Root(root, Some(moved));
            }
            Poll::Ready(Err(cause)) if moved.has_left_block && cause.is_interrupted_only() => {
                return self.poll_other(State::Halted(Halted::known(HaltReason::of(cause))), cx);
            }
            Poll::Ready(_) => {}
        }
        poll
    }

    #[inline]
    fn start(
        &mut self,
        effect: Effect<A, E>,
        block: Option<&Current>,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if self.refused.poll_allowed(self.site, cx).is_pending() {
            self.start_unpolled(effect, block, cx);
            return Poll::Pending;
        }
        turn::charge();
        let (op, fiber) = match (effect, block) {
            (Effect(Repr::Done(exit)), _) => return Poll::Ready(exit),
            (effect, None) => return self.poll_root(RootEffect::new(effect, self.site), cx),
            (Effect(Repr::Pending(op)), Some(block)) => (op, block),
        };
        if let Some(refusal) = prepare_start(fiber, self.site) {
            return Poll::Ready(discard(op, Err(refusal.into_cause()), self.site));
        }
        self.run(op, fiber, cx)
    }

    #[inline]
    fn resume_plain(
        &mut self,
        op: OwnedOp,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if fiber.interruption().is_some() {
            // It has no entry to be counted by, and its value may yet need a finalizer.
            fiber.awaits().awaited_at_stop += 1;
        }
        self.run(op, fiber, cx)
    }

    /// Runs an effect that has no machine yet.
    #[inline(always)]
    fn run(&mut self, mut op: OwnedOp, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let mut exit = None;
        let sink = &mut |ended: &mut dyn ErasedExit| exit = Some(ended.open());
        // With this waker it is polled again when a request to stop comes, and gets a machine then.
        let is_plain =
            fiber.is_undisturbed() && fiber.effect_waker.get() == WakerMark::of(cx.waker());
        match is_plain.then(|| op.poll_as_future(fiber, cx.waker(), sink)).flatten() {
            Some(Poll::Ready(())) => exit = exit.map(|exit| discard(op, exit, self.site)),
            Some(Poll::Pending) => {
                fiber.note_parked();
                overwrite(&mut self.state, State::Plain(op), |old| matches!(old, State::Finished));
            }
            None => {
                if let Some(awaited) = Awaited::start(op.into_op(), fiber, cx, sink) {
                    self.park(awaited);
                }
            }
        }
        exit.map_or(Poll::Pending, Poll::Ready)
    }

    /// Out of budget, an effect still counts as started, so that dropping it runs its finalizers.
    #[cold]
    fn start_unpolled(&mut self, effect: Effect<A, E>, block: Option<&Current>, cx: &Context<'_>) {
        match (&effect.0, block) {
            (Repr::Pending(_), None) => {
                self.state = State::Root(RootEffect::new(effect, self.site), None)
            }
            (Repr::Pending(_), Some(fiber)) if prepare_start(fiber, self.site).is_none() => {
                self.park(Awaited::unpolled(effect.into_op(), fiber, cx));
            }
            _ => self.state = State::Unstarted(effect),
        }
    }

    #[inline]
    fn park(&mut self, awaited: Awaited) {
        self.epoch = turn::epoch();
        overwrite(&mut self.state, State::Awaited(awaited), |old| matches!(old, State::Finished));
    }

    /// Goes on from a poll that found that a block has been driving the effect.
    #[cold]
    fn resume_driven(&mut self, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let awaited = self.take_awaited();
        let Some(work) = awaited.take_outcome() else {
            // After a move, the new block may have no waker yet by which to hear that it is put back.
            self.state = State::Awaited(awaited);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        match work {
            Work::Ended(mut exit) => Poll::Ready(exit.open()),
            Work::Halted(reason) => self.poll_other(State::Halted(Halted::known(reason)), cx),
            _ => self.poll_other(State::Halted(Halted::known(HaltReason::default())), cx),
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> FusedFuture for EffectFuture<A, E> {
    fn is_terminated(&self) -> bool {
        matches!(self.state, State::Finished)
    }
}

impl<A, E> Debug for EffectFuture<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EffectFuture").finish_non_exhaustive()
    }
}
