//! Polling a block's future, and deciding when to drop it.
//!
//! Plain async code is cancelled by a drop. A block is not, as long as any effect inside it has finalizers
//! to run. When a request to stop comes, the driver does this:
//!
//! 1. It polls the future once more, so that a value which has already arrived reaches its `.await`.
//! 2. It goes on polling the future while any effect inside is cleaning up. So those effects stay inside their
//!    wrappers, their plain siblings can finish, and the block's locals outlive their finalizers.
//! 3. It drops the future.
//! 4. It waits for the orphans: the effects that the future has dropped, now or earlier.
//!
//! [`State`] names these steps.

use std::any::Any;
use std::task::{Context, Poll, Waker, ready};

use super::awaits::Awaits;
use super::halt::Unwound;
use super::state::{Event, State};
use crate::cause::{AnyError, Cause, Defect, Interruption};
use crate::fiber::context::{BlockSlot, Cancelling, Current, Mask, WakerMark};
use crate::fiber::run::Revocation;
use crate::support::overwrite::overwrite;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{self, TypeName};

/// A block's future, with its type hidden.
pub(super) trait BlockFuture {
    /// If the future is ready, this keeps its output and drops it.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    fn clear(&mut self);

    fn type_name(&self) -> TypeName;

    fn erased(&mut self) -> &mut dyn BlockFuture;
}

/// Ready once the future has been dropped, with the interruption if that is why.
type Polled = Poll<Option<Interruption>>;

pub(super) struct Driver {
    /// `None` until an effect has to wait or halts, which most blocks never see.
    pub(super) awaits: Option<Box<Awaits>>,
    pub(super) site: Site,
    pub(super) state: State,
    /// The [`MaskGuard`](super::MaskGuard)s that were made in the block and are alive.
    pub(super) guards: i16,
}

impl Driver {
    #[inline]
    pub(super) fn new(site: Site) -> Self {
        Self { awaits: None, site, state: State::Unstarted, guards: 0 }
    }

    /// The checkpoint before the first poll. If it gives an interruption, the future has been dropped.
    // In a debug build, its locals would take stack at every level of a recursion.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Interruption>> {
        let admitted = ready!(fiber.admit(self.site, cx));
        self.state.on(Event::Admitted);
        Poll::Ready(admitted.inspect_err(|why| _ = self.stop(*why, future, fiber)))
    }

    /// Polls a block that has started. [`poll_orphans`](Self::poll_orphans) comes next.
    ///
    /// Most polls are of a block that nothing has disturbed, so that case is compiled with the future.
    #[inline(always)]
    pub(super) fn poll(
        &mut self,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Polled {
        let is_calm = self.state == State::Running
            && fiber.is_undisturbed()
            && self.awaits.as_ref().is_none_or(|awaits| !awaits.due.orphans_go_first);
        if !is_calm {
            return self.poll_disturbed(future.erased(), fiber, cx);
        }
        if self.poll_future(future, fiber, cx).is_ready() {
            return Poll::Ready(None);
        }
        if fiber.is_undisturbed() && self.awaits.as_mut().is_none_or(|it| it.park(cx.waker())) {
            return Poll::Pending;
        }
        let _request = self.prepare_to_stop(fiber, cx.waker());
        self.stop_if_possible(future.erased(), fiber, cx)
    }

    #[inline(never)]
    fn poll_disturbed(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Polled {
        if !self.is_masked() && fiber.is_revoked() {
            // If the interruption has yet to arrive, it will wake the fiber.
            let Some(why) = fiber.check(self.site) else { return Poll::Pending };
            // Nobody will take a result, so a poll could only take an item that is then lost.
            if self.state == State::Running && !self.needs_cleanup() {
                return self.stop(why, future, fiber);
            }
        }
        let has_entries = self.awaits.is_some();
        if !has_entries && self.poll_future(future, fiber, cx).is_ready() {
            return Poll::Ready(None);
        }
        // After that poll, which may have made the first entry.
        let _request = self.prepare_to_stop(fiber, cx.waker());
        if has_entries && self.poll_with_entries(future, fiber, cx).is_ready() {
            return Poll::Ready(None);
        }
        self.stop_if_possible(future, fiber, cx)
    }

    /// Polls the future so that each of its effects sees the requests to stop, and then drives the effects
    /// that it has passed over. Ready if the future was.
    fn poll_with_entries(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let must_stop = self.request(fiber).is_some();
        let awaits = self.awaits.as_mut().expect("it has entries");
        // Another block has taken the last effect of a `Shared`. A poll would only take it back.
        if self.state.is_asked_to_stop() && awaits.registry.take_deserted() && must_stop {
            return Poll::Pending;
        }
        self.state.on(if must_stop { Event::PolledToStop } else { Event::PolledToRun });
        let is_news = awaits.begin_round(self.state, fiber);
        if !must_stop {
            return self.poll_future(future, fiber, cx);
        }
        // With a waker of its own, the driver can tell whether the future has more to do at once.
        let (waker, was_woken) = awaits.ask_for_due();
        if self.poll_future(future, fiber, &mut Context::from_waker(&waker)).is_ready() {
            return Poll::Ready(());
        }
        let awaits = self.awaits.as_mut().expect("it has entries");
        if awaits.adopt_passed_over(was_woken || is_news, fiber) {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// After a poll that was pending: drops the future if the block must stop and nothing is cleaning up.
    #[inline(never)]
    fn stop_if_possible(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Polled {
        let site = turn::last_site().unwrap_or(self.site);
        if self.awaits.is_none() {
            let why = if self.is_masked() { None } else { fiber.check(site) };
            return why.map_or(Poll::Pending, |why| self.stop(why, future, fiber));
        }
        if !fiber.record.is_interrupted() {
            fiber.record.pass_checkpoint(site);
        }
        let was_asked = self.request(fiber).is_some();
        let awaits = self.awaits.as_mut().expect("it has entries");
        let has_result = awaits.end_round(self.state, fiber);
        // An interruption that the block shares is no reason to stop by itself. A defect always is.
        if awaits.halted.as_ref().is_some_and(|cause| !was_asked || cause.has_defect()) {
            awaits.stop_self(fiber.depth.get() + 1, self.site);
        }
        let request = self.request(fiber);
        let awaits = self.awaits.as_mut().expect("it has entries");
        if let Some(why) = request {
            awaits.drop_spare();
            // A result that the driver has collected must reach the future first.
            if !has_result && !awaits.registry.wait_for_entries() {
                if fiber.record.is_interrupted() {
                    fiber.record.pass_checkpoint(turn::last_site().unwrap_or(self.site));
                }
                return self.stop(why, future, fiber);
            }
        }
        // A request that came during this poll has not reached every entry.
        let is_unannounced = !awaits.due.has_announced(fiber, request.is_some());
        if is_unannounced && (request.is_some() || fiber.is_stop_requested()) {
            cx.waker().wake_by_ref();
        }
        if awaits.own_request.is_some() {
            self.state.on(Event::Halted);
        }
        // The wakers behind a stopping block or an orphan are more than the deadlock detector can count.
        turn::note_waker(cx.waker(), request.is_some() || awaits.registry.counts().orphans > 0);
        Poll::Pending
    }

    /// Has the entries wake `waker`, and shows them the block's own request to stop, if it has one.
    fn prepare_to_stop<'a>(
        &mut self,
        fiber: &'a Current<'a>,
        waker: &Waker,
    ) -> impl Sized + use<'a> {
        let awaits = self.awaits.as_mut()?;
        awaits.listen(waker);
        fiber.with_request(awaits.own_request)
    }

    /// The request that the block must act on.
    fn request(&self, fiber: &Current) -> Option<Interruption> {
        let outer = fiber.interruption().filter(|_| !self.is_masked());
        outer.or_else(|| self.awaits.as_ref()?.own_request)
    }

    /// Drops the future because of `why`.
    #[inline(never)]
    fn stop(&mut self, why: Interruption, future: &mut dyn BlockFuture, fiber: &Current) -> Polled {
        if let Some(awaits) = &mut self.awaits {
            // What has halted is the cause, so dropping its future must not withdraw it.
            awaits.halts += 1;
        }
        self.drop_future(future, fiber);
        // A destructor's panic comes after the interruption.
        if let Some(awaits) = self.awaits.as_mut().filter(|awaits| awaits.own_request.is_none()) {
            awaits.halted = awaits.halted.take().map(|cause| match cause.is_interrupted() {
                true => cause,
                false => why.into_cause().then(cause),
            });
        }
        Poll::Ready(Some(why))
    }

    #[inline(never)]
    fn drop_future(&mut self, future: &mut dyn BlockFuture, fiber: &Current) {
        let _cancelling = Cancelling::begin();
        self.state.on(Event::FutureDropped);
        let halted = self.awaits.as_ref().and_then(|awaits| awaits.halted.as_ref());
        let has_panicked = halted.is_some_and(Cause::has_panic);
        self.run_inside(fiber, Waker::noop(), || match has_panicked {
            // A guard that commits unless the thread is panicking must roll back.
            true => unwind::as_if_panicking(|| future.clear()),
            false => future.clear(),
        });
    }

    /// Ready if the future was, or panicked. Either way it has been dropped.
    #[inline(always)]
    fn poll_future(
        &mut self,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        match self.run_inside(fiber, cx.waker(), || future.poll(cx)) {
            Some(Poll::Pending) => {
                turn::note_foreign(self.site, || future.type_name());
                return Poll::Pending;
            }
            Some(Poll::Ready(())) => self.state.on(Event::FutureDropped),
            None => self.drop_future(future.erased(), fiber),
        }
        Poll::Ready(())
    }

    /// Runs `f` as the block's own code, one level further in. `None` means that it panicked.
    #[inline(always)]
    fn run_inside<R>(
        &mut self,
        fiber: &Current,
        waker: &Waker,
        f: impl FnOnce() -> R,
    ) -> Option<R> {
        let level = fiber.descend();
        fiber.block_waker.set(WakerMark::of(waker));
        let unguarded = if self.guards > 0 { fiber.begin_mask(false) } else { Mask::NONE };
        let awaits = self.awaits.take().map(|mut awaits| {
            awaits.state = self.state;
            awaits as Box<dyn Any>
        });
        let mut slot = BlockSlot { awaits, guards: self.guards, unguarded };
        std::mem::swap(&mut slot, &mut fiber.block.borrow_mut());
        let result = unwind::catch(f);
        std::mem::swap(&mut slot, &mut fiber.block.borrow_mut());
        let BlockSlot { awaits, guards, .. } = slot;
        let awaits = awaits.map(|lent| lent.downcast().expect("only a driver lends it"));
        overwrite(&mut self.awaits, awaits, Option::is_none);
        self.guards = guards;
        drop(level);
        result.map_err(|payload| self.note_panic(payload, fiber)).ok()
    }

    #[cold]
    fn note_panic(&mut self, payload: unwind::Payload, fiber: &Current) {
        if !payload.is::<Unwound>() {
            let defect = Defect::from_panic(payload, self.site);
            self.awaits.get_or_insert_with(|| Awaits::new(fiber)).halt(defect.into_cause());
        }
    }

    /// The cause that the block ends with, if any, given what [`poll`](Self::poll) gave.
    #[inline]
    pub(super) fn take_cause(&mut self, why: Option<Interruption>) -> Option<Cause<AnyError>> {
        let halted = self.awaits.as_mut().and_then(|awaits| awaits.halted.take());
        halted.or_else(|| why.map(Interruption::into_cause))
    }

    #[inline]
    pub(super) fn poll_orphans(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(awaits) = &mut self.awaits {
            ready!(awaits.poll_orphans(fiber, cx));
        }
        self.state.on(Event::OrphansEnded);
        Poll::Ready(())
    }

    /// For a block that is done.
    #[inline]
    pub(super) fn retire(&mut self) {
        if let Some(awaits) = self.awaits.take() {
            awaits.retire();
        }
    }

    /// Passes on the drop of an effect around the block. Says whether to drop the future now, as plain
    /// async code would have, which takes it out of the queues of other crates too.
    pub(super) fn revoke(&self, revocation: &mut Revocation, is_masked: bool) -> bool {
        let may_drop = revocation.may_drop_futures && !is_masked && !self.needs_cleanup();
        if let Some(awaits) = self.awaits.as_ref().filter(|_| !may_drop) {
            awaits.registry.awaited().iter().for_each(|entry| entry.revoke(revocation));
        }
        may_drop
    }

    /// Whether the future must stay alive, and be polled, for the work inside it to stop properly.
    pub(super) fn needs_cleanup(&self) -> bool {
        self.is_masked() || self.awaits.as_ref().is_some_and(|awaits| awaits.needs_cleanup())
    }

    #[inline]
    pub(super) fn is_masked(&self) -> bool {
        self.guards > 0
    }
}
