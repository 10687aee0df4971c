//! An effect that is awaited.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::num::NonZeroU32;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures_core::FusedFuture;

use super::awaits::{Awaits, BlockContext};
use super::block::Block;
use super::entry::{Entry, Held, Work};
use super::halt::{HaltReason, Halted};
use super::hold::Hold;
use super::{orphan, trampoline};
use crate::cause::{Cause, Exit, Interruption};
use crate::fiber::context::Current;
use crate::fiber::run::{Effect, Machine, Repr, discard};
use crate::fiber::task::RootEffect;
use crate::support::site::Site;
use crate::turn::{self, Refused};

/// Late starts, for each effect that it was awaiting, after which a block may start no more. A loop of
/// effects that only ever wait inside their finalizers could otherwise never be stopped.
const MAX_LATE_STARTS: usize = 4;
/// The number of orphans that may be due before a new effect waits for them to be polled.
const MAX_BACKLOG: usize = 64;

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
    Awaited(Awaited),
    Root(Box<Root<A, E>>),
    Halted(Box<Halted>),
    Finished,
}

/// The future's share of an entry. Dropping it makes the effect an orphan.
struct Awaited {
    /// `None` once the effect has ended.
    entry: Option<Arc<Entry>>,
    /// The address of the registry that lists the entry.
    registry: usize,
    site: Site,
}

impl Drop for Awaited {
    #[inline]
    fn drop(&mut self) {
        if let Some(entry) = &self.entry {
            entry.abandon(self.site);
        }
    }
}

/// An effect that was polled outside any block, and so is a fiber of its own.
struct Root<A, E> {
    fiber: RootEffect<A, E>,
    hold: Hold,
    /// Whether it began in a block, which may have interrupted it before it was polled here.
    has_left_block: bool,
}

type Running<'a> = (&'a Current, &'a BlockContext);

impl<A, E> Unpin for EffectFuture<A, E> {}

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
        let poll = BlockContext::with(|block| {
            let poll = this.poll_exit(block, cx);
            match (&poll, block) {
                (Poll::Pending, Some((fiber, _))) => fiber.watch_for_stall(cx.waker(), this.site),
                (Poll::Ready(Ok(_)), Some((_, block))) => block.is_refusing.set(false),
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

    #[inline]
    fn poll_exit(&mut self, block: Option<Running<'_>>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        match (std::mem::replace(&mut self.state, State::Finished), block) {
            (State::Unstarted(effect), _) => self.start(effect, block, cx),
            (State::Awaited(awaited), Some(block)) => self.resume(awaited, block, cx),
            (state, _) => self.poll_other(state, cx),
        }
    }

    #[inline(never)]
    fn poll_other(&mut self, state: State<A, E>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        match state {
            State::Root(root) => self.poll_root(root, cx),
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
                let mut root = self.root(Effect::from_instruction(block));
                root.has_left_block = true;
                self.poll_root(root, cx)
            }
        }
    }

    fn root(&self, effect: Effect<A, E>) -> Box<Root<A, E>> {
        let fiber = RootEffect::new(effect, self.site);
        Box::new(Root { fiber, hold: Hold::default(), has_left_block: false })
    }

    fn poll_root(&mut self, mut root: Box<Root<A, E>>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        // If it has moved into a block, that block's interruption is its own.
        let held = BlockContext::with(|block| {
            let ((fiber, _), record) = (block?, root.fiber.record());
            if let Some(why) = fiber.interruption() {
                if fiber.is_revoked() {
                    record.revoke();
                }
                fiber.share_cleanup(record);
                record.interrupt(why);
            }
            Some(Held::Root(Arc::clone(record), fiber.mask.get()))
        });
        let Root { fiber, hold, .. } = &mut *root;
        let poll = hold.around(cx, |cx| fiber.poll(cx));
        match &poll {
            Poll::Pending => {
                if held.is_some() {
                    hold.keep(held, cx);
                }
                self.state = State::Root(root);
            }
            Poll::Ready(Err(cause)) if root.has_left_block && cause.is_interrupted_only() => {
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
        block: Option<Running<'_>>,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if self.refused.poll_allowed(self.site, cx).is_pending() {
            self.start_unpolled(effect, block, cx);
            return Poll::Pending;
        }
        turn::charge();
        let (effect, (fiber, block)) = match (effect, block) {
            (Effect(Repr::Done(exit)), _) => return Poll::Ready(exit),
            (effect, None) => return self.poll_root(self.root(effect), cx),
            (effect, Some(block)) => (effect, block),
        };
        if let Some(refusal) = prepare_start(fiber, block, self.site) {
            return Poll::Ready(discard(effect, Err(refusal.into_cause()), self.site));
        }
        let mut machine = trampoline::machine_for(effect.into_op(), fiber);
        let poll = machine.poll(fiber, cx);
        if poll.is_pending() {
            self.park(machine, (fiber, block), cx);
        } else {
            machine.retire();
        }
        poll
    }

    /// Out of budget, an effect still counts as started, so that dropping it runs its finalizers.
    #[cold]
    fn start_unpolled(
        &mut self,
        effect: Effect<A, E>,
        block: Option<Running<'_>>,
        cx: &Context<'_>,
    ) {
        match (&effect.0, block) {
            (Repr::Pending(_), None) => self.state = State::Root(self.root(effect)),
            (Repr::Pending(_), Some((fiber, block)))
                if prepare_start(fiber, block, self.site).is_none() =>
            {
                self.park(trampoline::machine_for(effect.into_op(), fiber), (fiber, block), cx);
            }
            _ => self.state = State::Unstarted(effect),
        }
    }

    #[inline]
    fn park(&mut self, machine: Box<Machine>, block: Running<'_>, cx: &Context<'_>) {
        self.epoch = turn::epoch();
        self.state = State::Awaited(Awaited::new(machine, block, self.site, cx));
    }

    #[inline]
    fn resume(
        &mut self,
        mut awaited: Awaited,
        (fiber, block): Running<'_>,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        let (work, revoked, proxy) = awaited.begin_poll(fiber, block, cx);
        let mut machine = match work {
            Work::Parked(machine) => machine,
            other => return self.resume_driven(awaited, other, cx),
        };
        let is_foreign = fiber.is_foreign(cx.waker());
        let cx = &mut Context::from_waker(proxy.as_ref().unwrap_or(cx.waker()));
        // Once in each turn it gets some budget, whatever its siblings have left.
        let is_first = std::mem::replace(&mut self.epoch, turn::epoch()) != self.epoch;
        let reserve = is_first.then(turn::reserve);
        let revoked = revoked.filter(|_| !fiber.is_revoked());
        let poll = fiber.with_request(revoked, || machine.poll(fiber, cx));
        drop(reserve);
        if poll.is_ready() {
            awaited.end(block, is_foreign);
            machine.retire();
        } else {
            awaited.entry().lock().put_work(Work::Parked(machine));
            self.state = State::Awaited(awaited);
        }
        poll
    }

    /// Goes on from a poll that found that a block has been driving the effect.
    #[cold]
    fn resume_driven(
        &mut self,
        mut awaited: Awaited,
        work: Work,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if let Work::Busy = work {
            // After a move, the new block may have no waker yet by which to hear that it is put back.
            cx.waker().wake_by_ref();
            self.state = State::Awaited(awaited);
            return Poll::Pending;
        }
        if let Some(entry) = awaited.entry.take() {
            entry.unregister();
        }
        match work {
            Work::Ended(mut exit) => Poll::Ready(exit.open()),
            Work::Halted(reason) => self.poll_other(State::Halted(Halted::known(reason)), cx),
            _ => self.poll_other(State::Halted(Halted::known(HaltReason::default())), cx),
        }
    }
}

/// Says why the block may not start another effect, if it may not.
#[inline]
fn prepare_start(fiber: &Current, block: &BlockContext, site: Site) -> Option<Interruption> {
    let is_quiet = |awaits: &Awaits| awaits.is_quiet() && !fiber.is_stop_requested();
    if block.awaits.borrow().as_deref().is_none_or(is_quiet) {
        return None;
    }
    prepare_start_carefully(fiber, block, site)
}

#[cold]
fn prepare_start_carefully(
    fiber: &Current,
    block: &BlockContext,
    site: Site,
) -> Option<Interruption> {
    let borrowed = block.awaits.borrow();
    let awaits = borrowed.as_ref()?;
    if awaits.halted.as_ref().is_some_and(Cause::has_defect) {
        drop(borrowed);
        return Some(block.awaits(fiber).stop_self(fiber.level.get(), site));
    }
    let is_refusing = block.is_refusing.get()
        || awaits.late_starts >= MAX_LATE_STARTS * awaits.awaited_at_stop.max(1);
    if awaits.registry.due() >= MAX_BACKLOG && !awaits.is_stopping {
        let registry = Arc::clone(&awaits.registry);
        drop(borrowed);
        orphan::drive_backlog(&registry, fiber);
    }
    fiber.interruption().filter(|_| is_refusing)
}

impl Awaited {
    fn new(
        machine: Box<Machine>,
        (fiber, block): Running<'_>,
        site: Site,
        cx: &Context<'_>,
    ) -> Self {
        let awaiter = fiber.is_foreign(cx.waker()).then(|| cx.waker().clone());
        let is_late = fiber.interruption().is_some();
        let mut awaits = block.awaits(fiber);
        awaits.late_starts += usize::from(is_late);
        let entry = awaits.add(Work::Parked(machine), awaiter);
        let (registry, is_stopping) = (awaits.address(), awaits.is_stopping);
        drop(awaits);
        if is_stopping {
            // Another poll gives it a waker that the block hears too.
            entry.wake_by_ref();
        }
        Self { entry: Some(entry), registry, site }
    }

    #[inline]
    fn entry(&self) -> &Arc<Entry> {
        self.entry.as_ref().expect("an effect that has ended is not polled")
    }

    /// Takes the work out, with the drop that has revoked it, if any. While the block is stopping, also
    /// gives the waker to poll it with.
    #[inline]
    fn begin_poll(
        &mut self,
        fiber: &Current,
        block: &BlockContext,
        cx: &Context<'_>,
    ) -> (Work, Option<Interruption>, Option<Waker>) {
        let awaits = block.awaits(fiber);
        let (is_stopping, address) = (awaits.is_stopping, awaits.address());
        let new_block = (address != self.registry).then(|| Arc::clone(&awaits.registry));
        drop(awaits);
        self.registry = address;
        let entry = self.entry();
        if let Some(registry) = new_block {
            entry.move_to(&registry);
        }
        let mut state = entry.lock();
        let _stale = state.begin_poll(Some(cx.waker()).filter(|waker| fiber.is_foreign(waker)));
        let (work, revoked) = (std::mem::replace(&mut state.work, Work::Busy), state.revoked);
        drop(state);
        (work, revoked, is_stopping.then(|| Arc::clone(entry).into()))
    }

    /// Gives the entry up, or keeps it for the block's next effect.
    fn end(&mut self, block: &BlockContext, has_awaiter: bool) {
        let left = match block.awaits.borrow_mut().as_mut().filter(|_| !has_awaiter) {
            Some(awaits) => self.entry.take().and_then(|entry| awaits.keep_spare(entry)),
            None => self.entry.take(),
        };
        if let Some(entry) = left {
            entry.lock().work = Work::Gone;
            entry.unregister();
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
