//! An effect that is awaited.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_core::FusedFuture;

use super::awaits::{Lodged, Refusal};
use super::hoist;
use super::lodging::{Halt, Lodging};
use crate::cause::{Cause, Exit};
use crate::fiber::context::Current;
use crate::fiber::run::{Effect, Machine, Repr, discard};
use crate::fiber::task::InPlace;
use crate::support::site::Site;
use crate::turn;

/// Polls of a halted effect in one turn, beyond which its caller is taken to be a foreign `block_on`.
const MAX_POLLS_WHEN_HALTED: u32 = 1024;

/// The future of an awaited [`Effect`].
///
/// Dropping it interrupts the effect, whose finalizers still run, async ones too:
///
/// - Inside a fiber they run beside the enclosing async block, which does not finish before them.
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
/// # Panics
/// An effect that was first polled in an async block of a fiber belongs to that block, and polling it
/// anywhere else panics. To move running work, [`fork`](crate::fork) it and move the `Fiber`.
#[must_use = "futures do nothing unless they are awaited"]
pub struct EffectFuture<A, E = Infallible> {
    state: State<A, E>,
    site: Site,
}

enum State<A, E> {
    Unstarted(Effect<A, E>),
    Nested(Lodging),
    Root(Box<InPlace<A, E>>),
    /// It ended abnormally in this turn, which ends its block. It is never ready.
    Halted {
        turn: u32,
        polls: u32,
        halt: Halt,
    },
    Finished,
}

impl<A, E> Unpin for EffectFuture<A, E> {}

impl<A: Send + 'static, E: Debug + Send + 'static> IntoFuture for Effect<A, E> {
    type Output = Result<A, E>;
    type IntoFuture = EffectFuture<A, E>;

    #[track_caller]
    #[inline]
    fn into_future(self) -> EffectFuture<A, E> {
        EffectFuture { state: State::Unstarted(self), site: Location::caller() }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Future for EffectFuture<A, E> {
    type Output = Result<A, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<A, E>> {
        let this = self.get_mut();
        let may_run = !matches!(this.state, State::Unstarted(_))
            || turn::metered_unless(false, this.site, cx, |_| Poll::Ready(())).is_ready();
        Current::with(|fiber| {
            // From a plain closure, the caller is a foreign `block_on` and the fiber cannot help.
            let block = fiber.filter(|fiber| fiber.in_block.get());
            if !may_run {
                this.start_unpolled(block, cx);
                return Poll::Pending;
            }
            let Poll::Ready(exit) = this.poll_exit(block, cx) else {
                if let Some(fiber) = fiber.filter(|fiber| fiber.is_foreign(cx.waker())) {
                    fiber.watch_for_stall(cx.waker(), this.site);
                }
                return Poll::Pending;
            };
            match (exit, block) {
                (Ok(value), _) => Poll::Ready(Ok(value)),
                (Err(cause), _) if cause.is_failures_only() => {
                    Poll::Ready(Err(cause.into_failure().expect("it holds only failures")))
                }
                (Err(cause), Some(fiber)) => {
                    fiber.awaits().halt(cause.erase());
                    this.halt(fiber, cx)
                }
                (Err(cause), None) => raise(&cause),
            }
        })
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> EffectFuture<A, E> {
    #[inline]
    fn poll_exit(&mut self, block: Option<&Current>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        match (std::mem::replace(&mut self.state, State::Finished), block) {
            (State::Unstarted(Effect(Repr::Done(exit))), _) => Poll::Ready(exit),
            (State::Unstarted(effect), Some(fiber)) => self.start_nested(effect, fiber, cx),
            (State::Unstarted(effect), None) => {
                self.poll_root(Box::new(InPlace::ambient(effect, self.site)), cx)
            }
            (State::Root(root), _) => self.poll_root(root, cx),
            (State::Nested(lodging), Some(fiber)) if lodging.is_in(fiber) => {
                self.poll_nested(lodging, fiber, cx)
            }
            (State::Halted { turn, polls, halt }, Some(fiber)) => {
                self.poll_halted(turn, polls, halt, fiber, cx)
            }
            (State::Nested(_) | State::Halted { .. }, _) => panic!(
                "the effect awaited at {} was started in one async block and then polled elsewhere; \
                 `fork` it and move the `Fiber` instead",
                self.site
            ),
            (State::Finished, _) => {
                panic!("the effect awaited at {} was polled after it had finished", self.site)
            }
        }
    }

    fn poll_root(
        &mut self,
        mut root: Box<InPlace<A, E>>,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        let poll = root.poll(cx);
        if poll.is_pending() {
            self.state = State::Root(root);
        }
        poll
    }

    #[inline]
    fn start_nested(
        &mut self,
        effect: Effect<A, E>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        match fiber.refusal_to_start() {
            None => {}
            Some(Refusal::Interrupted(why)) => {
                return Poll::Ready(discard(effect, Err(why.into_cause()), self.site));
            }
            Some(Refusal::Died) => return self.halt(fiber, cx),
        }
        let mut machine = self.machine_for(effect, fiber);
        let poll = machine.poll(fiber, cx);
        if poll.is_pending() {
            self.lodge(machine, fiber, cx);
        }
        poll
    }

    /// Out of budget, an effect still counts as started, so that dropping it runs its finalizers.
    #[cold]
    fn start_unpolled(&mut self, block: Option<&Current>, cx: &Context<'_>) {
        let is_stopping = block.is_some_and(|fiber| fiber.interruption().is_some());
        match (std::mem::replace(&mut self.state, State::Finished), block) {
            (State::Unstarted(effect @ Effect(Repr::Pending(_))), Some(fiber)) if !is_stopping => {
                self.lodge(self.machine_for(effect, fiber), fiber, cx);
            }
            (State::Unstarted(effect @ Effect(Repr::Pending(_))), None) => {
                self.state = State::Root(Box::new(InPlace::ambient(effect, self.site)));
            }
            (unstarted, _) => self.state = unstarted,
        }
    }

    #[inline]
    fn machine_for(&self, effect: Effect<A, E>, fiber: &Current) -> Machine {
        let op = hoist::if_too_deep(effect.into_op(), self.site, fiber);
        Machine::new(op, fiber.strand.get().deeper())
    }

    #[inline]
    fn lodge(&mut self, machine: Machine, fiber: &Current, cx: &Context<'_>) {
        let (awaiter, is_late) = (distinct_waker(fiber, cx), fiber.interruption().is_some());
        let mut awaits = fiber.awaits();
        awaits.late_starts += u32::from(is_late);
        let key = awaits.lodge(machine, self.site, awaiter);
        self.state = State::Nested(Lodging { mailbox: Some(Arc::clone(&awaits.mailbox)), key });
    }

    #[inline]
    fn poll_nested(
        &mut self,
        mut lodging: Lodging,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        hoist::note_await(self.site, fiber);
        let lodged = fiber.awaits().visit(lodging.key);
        let machine = match lodged {
            Lodged::Machine(mut machine) => {
                if let Poll::Ready(exit) = machine.poll(fiber, cx) {
                    lodging.mailbox = None;
                    let _awaiter = fiber.awaits().vacate(lodging.key);
                    return Poll::Ready(exit);
                }
                Some(machine)
            }
            Lodged::Adopted => None,
            Lodged::Ended(erased) => {
                lodging.mailbox = None;
                return erased
                    .map_or_else(|| self.halt(fiber, cx), |mut erased| Poll::Ready(erased.open()));
            }
        };
        let awaiter = distinct_waker(fiber, cx);
        let _stale = fiber.awaits().put_back(lodging.key, machine, awaiter);
        self.state = State::Nested(lodging);
        Poll::Pending
    }

    fn halt<T>(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<T> {
        let halt = Halt::new(&mut fiber.awaits());
        self.poll_halted(fiber.record.turn(), 0, halt, fiber, cx)
    }

    /// The block ends when this `Pending` reaches it. If a foreign `block_on` stands in between, it
    /// never would: so ask for polls, and unwind if they keep coming.
    #[cold]
    fn poll_halted<T>(
        &mut self,
        turn: u32,
        polls: u32,
        halt: Halt,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<T> {
        assert!(
            polls < MAX_POLLS_WHEN_HALTED,
            "the effect awaited at {} died or was interrupted under a foreign `block_on` inside a fiber, \
             which cannot end the enclosing block; `.await` it instead",
            self.site
        );
        let waker = distinct_waker(fiber, cx).filter(|_| turn == fiber.record.turn());
        self.state = State::Halted { turn, polls: polls + u32::from(waker.is_some()), halt };
        waker.into_iter().for_each(Waker::wake);
        Poll::Pending
    }
}

/// The poll's waker, unless it is the block's own.
#[inline]
fn distinct_waker(fiber: &Current, cx: &Context<'_>) -> Option<Waker> {
    fiber.is_foreign(cx.waker()).then(|| cx.waker().clone())
}

#[cold]
fn raise<E: Debug>(cause: &Cause<E>) -> ! {
    match (cause.reasons(), cause.defect()) {
        ([_], Some(defect)) => defect.resume(),
        (_, Some(defect)) => {
            // The panic carries one reason, and the others must not vanish.
            eprintln!("fibrant: an awaited effect failed: {cause:?}");
            defect.resume()
        }
        (_, None) => panic!(
            "an effect awaited outside a fiber was interrupted; await `effect.sandbox()` to get the \
             whole exit instead of this panic: {cause:?}"
        ),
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
