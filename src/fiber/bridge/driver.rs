//! Polling a block's future, and deciding when to drop it.
//!
//! An interrupted block is polled once more, so that a value which has already arrived reaches its
//! `.await`. After that it is polled for as long as any of its effects is cleaning up, and only then
//! dropped. So those effects stay inside their wrappers, their plain siblings can finish, and the
//! block's locals outlive their finalizers.

use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::awaits::{Awaits, BlockContext, Requests};
use super::halt::Unwound;
use crate::cause::{AnyError, Cause, Defect, Interruption};
use crate::fiber::context::{Current, Mask};
use crate::fiber::run::Revocation;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{self, TypeName};

/// A block's future, with its type hidden.
pub(super) trait BlockFuture {
    /// Says whether the future was ready. If so, it has kept the output and been dropped.
    fn poll(&mut self, cx: &mut Context<'_>) -> bool;

    fn clear(&mut self);

    fn type_name(&self) -> TypeName;
}

pub(super) struct Driver {
    /// `None` until an effect has to wait or halts, which most blocks never see.
    pub(super) awaits: Option<Box<Awaits>>,
    pub(super) site: Site,
    /// The [`MaskGuard`](super::MaskGuard)s that were made in the block and are alive.
    pub(super) guards: i16,
    pub(super) phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Unstarted,
    Running,
    /// The future has been dropped.
    Finishing,
    /// A nested block has given its ending.
    Done,
}

/// The part of a [`BlockContext`] that lasts for one poll, while another block has the context.
#[derive(Default)]
struct Displaced {
    unguarded: Mask,
    is_refusing: bool,
}

impl Driver {
    #[inline]
    pub(super) fn new(site: Site) -> Self {
        Self { awaits: None, site, guards: 0, phase: Phase::Unstarted }
    }

    /// [`poll`](Self::poll), with a checkpoint before the future is first polled.
    ///
    /// Most polls are of a block that nothing has disturbed, so that case is compiled with the future.
    /// An interruption goes to `why`, as returning it would slow that case down.
    #[inline]
    pub(super) fn poll_checked(
        &mut self,
        future: &mut impl BlockFuture,
        why: &mut Option<Interruption>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let note = |interruption| *why = interruption;
        if let Err(why) = ready!(self.admit(fiber, cx)) {
            return self.interrupt(why, future, fiber).map(note);
        }
        if fiber.is_revoked() || self.is_busy(fiber) {
            return self.poll(future, fiber, cx).map(note);
        }
        if self.poll_inline(future, fiber, cx) {
            return Poll::Ready(());
        }
        if self.awaits.is_none() && fiber.is_undisturbed() {
            return Poll::Pending;
        }
        self.after_plain_poll(future, fiber, cx).map(note)
    }

    /// The checkpoint before the future is first polled.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Interruption>> {
        if self.phase == Phase::Unstarted {
            ready!(fiber.admit(self.site, cx))?;
            self.phase = Phase::Running;
        }
        Poll::Ready(Ok(()))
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
        self.guards > 0 || self.awaits.as_ref().is_some_and(|awaits| awaits.needs_cleanup())
    }

    /// Ready once the future has been dropped, with the interruption if that is why.
    /// [`poll_finish`](Self::poll_finish) comes next.
    pub(super) fn poll(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Interruption>> {
        let is_revoked = self.guards <= 0 && fiber.is_revoked();
        if is_revoked && let Some(poll) = self.poll_revoked(future, fiber) {
            return poll;
        }
        if self.is_busy(fiber) {
            return self.poll_with_awaits(future, fiber, cx, false);
        }
        if self.poll_future(future, fiber, cx) {
            return Poll::Ready(None);
        }
        self.after_plain_poll(future, fiber, cx)
    }

    /// Whether its entries need more than a plain poll of the future.
    #[inline]
    fn is_busy(&self, fiber: &Current) -> bool {
        self.awaits.as_ref().is_some_and(|awaits| {
            fiber.is_stop_requested() || awaits.is_stopping || awaits.orphans_go_first
        })
    }

    /// Goes on from a plain poll that was pending.
    pub(super) fn after_plain_poll(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Interruption>> {
        if let Some(awaits) = &mut self.awaits {
            if !(fiber.is_undisturbed() && awaits.park(cx.waker())) {
                return self.poll_with_awaits(future, fiber, cx, true);
            }
        } else if self.guards <= 0
            && !fiber.is_undisturbed()
            && let Some(why) = fiber.check(self.wait_site())
        {
            return self.interrupt(why, future, fiber);
        }
        Poll::Pending
    }

    /// Nobody will take a result, so the future is polled only for the sake of cleanup inside it.
    #[cold]
    fn poll_revoked(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
    ) -> Option<Poll<Option<Interruption>>> {
        // If the interruption has yet to arrive, it will wake the fiber.
        let Some(why) = fiber.check(self.site) else { return Some(Poll::Pending) };
        // Once it is stopping, this has been asked and answered.
        let is_stopping = self.awaits.as_ref().is_some_and(|awaits| awaits.is_stopping);
        (!is_stopping && !self.needs_cleanup()).then(|| self.interrupt(why, future, fiber))
    }

    fn wait_site(&self) -> Site {
        turn::last_site().unwrap_or(self.site)
    }

    pub(super) fn interrupt(
        &mut self,
        why: Interruption,
        future: &mut dyn BlockFuture,
        fiber: &Current,
    ) -> Poll<Option<Interruption>> {
        if let Some(awaits) = &mut self.awaits {
            // What has halted is the cause, so dropping the future must not forget it.
            awaits.halts += 1;
        }
        self.clear(future, fiber);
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
    pub(super) fn clear(&mut self, future: &mut (impl BlockFuture + ?Sized), fiber: &Current) {
        let _cancelling = crate::fiber::context::Cancelling::begin();
        self.phase = Phase::Finishing;
        let halted = self.awaits.as_ref().and_then(|awaits| awaits.halted.as_ref());
        let has_panicked = halted.is_some_and(Cause::has_defect);
        self.in_context(fiber, Waker::noop(), || match has_panicked {
            true => unwind::as_if_panicking(|| future.clear()),
            false => future.clear(),
        });
    }

    /// Says whether the future is over, and has been dropped.
    #[inline(never)]
    fn poll_future(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> bool {
        self.poll_inline(future, fiber, cx)
    }

    /// [`poll_future`](Self::poll_future), compiled with the future.
    #[inline(always)]
    pub(super) fn poll_inline(
        &mut self,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> bool {
        let polled = self.in_context(fiber, cx.waker(), || future.poll(cx));
        self.note_poll(polled, future, fiber)
    }

    /// `None` means that the poll panicked. Says whether the future is over.
    #[inline(always)]
    pub(super) fn note_poll(
        &mut self,
        is_ready: Option<bool>,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
    ) -> bool {
        match is_ready {
            Some(false) => {
                turn::note_foreign(self.site, || future.type_name());
                return false;
            }
            Some(true) => self.phase = Phase::Finishing,
            None => self.clear(future, fiber),
        }
        true
    }

    /// Runs `f` as the block's own code, one level further in. `None` means that it panicked.
    #[inline(always)]
    fn in_context<R>(
        &mut self,
        fiber: &Current,
        waker: &Waker,
        f: impl FnOnce() -> R,
    ) -> Option<R> {
        let (level, mask) = (fiber.level.replace(fiber.level.get() + 1), fiber.mask.get());
        let outer_waker = fiber.block_waker.replace(Current::mark_of(waker));
        let is_blank = self.is_blank() && BlockContext::of_thread(BlockContext::is_blank);
        let outer = (!is_blank).then(|| self.swap_in(fiber));
        let result = unwind::catch(f);
        if outer.is_some() || !BlockContext::of_thread(BlockContext::is_blank) {
            self.swap(outer.unwrap_or_default());
        }
        fiber.block_waker.set(outer_waker);
        fiber.mask.set(mask);
        fiber.level.set(level);
        result.map_err(|payload| self.note_panic(payload, fiber)).ok()
    }

    /// Whether the block has neither awaited an effect that waits, nor made a guard.
    #[inline(always)]
    pub(super) fn is_blank(&self) -> bool {
        self.awaits.is_none() && self.guards == 0
    }

    /// Gives the thread the block's state. Meanwhile the driver keeps that of the block around it.
    #[inline(always)]
    fn swap_in(&mut self, fiber: &Current) -> Displaced {
        let is_refusing = self.awaits.as_ref().is_some_and(|awaits| awaits.was_stopping);
        let unguarded = if self.guards > 0 { fiber.begin_mask(false) } else { Mask::NONE };
        self.swap(Displaced { unguarded, is_refusing })
    }

    #[inline(always)]
    fn swap(&mut self, Displaced { unguarded, is_refusing }: Displaced) -> Displaced {
        BlockContext::of_thread(|block| {
            std::mem::swap(&mut self.awaits, &mut block.awaits.borrow_mut());
            self.guards = block.guards.replace(self.guards);
            Displaced {
                unguarded: block.unguarded.replace(unguarded),
                is_refusing: block.is_refusing.replace(is_refusing),
            }
        })
    }

    #[cold]
    pub(super) fn note_panic(&mut self, payload: unwind::Payload, fiber: &Current) {
        if !payload.is::<Unwound>() {
            let defect = Defect::from_panic(payload, self.site);
            self.awaits.get_or_insert_with(|| Awaits::new(fiber)).halt(defect.into_cause());
        }
    }

    fn awaits(&mut self) -> &mut Awaits {
        self.awaits.as_mut().expect("a block keeps its awaits to the end")
    }

    /// The request that the block must act on.
    fn request(&mut self, fiber: &Current) -> Option<Interruption> {
        let outer = fiber.interruption().filter(|_| self.guards <= 0);
        outer.or(self.awaits().own_request)
    }

    fn requests(&mut self, fiber: &Current) -> Requests {
        let is_unmasked = self.request(fiber).is_some();
        Requests {
            is_interrupted: fiber.record.is_interrupted(),
            inner: fiber.stop.get(),
            is_unmasked,
        }
    }

    #[inline(never)]
    fn poll_with_awaits(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
        was_polled: bool,
    ) -> Poll<Option<Interruption>> {
        fiber.with_request(self.awaits().own_request, || {
            self.awaits().listen(cx.waker());
            let mut has_result = false;
            if !was_polled && !self.is_deserted(fiber) {
                match self.poll_round(future, fiber, cx) {
                    Some(found) => has_result = found,
                    None => return Poll::Ready(None),
                }
            }
            self.after_pending(future, fiber, cx, has_result)
        })
    }

    /// Whether all that a stopping block waited for has moved on. A poll could only take it back.
    fn is_deserted(&mut self, fiber: &Current) -> bool {
        let awaits = self.awaits();
        awaits.is_stopping && awaits.registry.take_deserted() && self.request(fiber).is_some()
    }

    /// Polls the future, and then the entries that it should have polled and did not. Says whether one
    /// of those has a result for it, or `None` if the future is over.
    fn poll_round(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Option<bool> {
        let requests = self.requests(fiber);
        let awaits = self.awaits();
        awaits.drop_spare();
        awaits.was_stopping = awaits.is_stopping && requests.is_unmasked;
        awaits.is_stopping = requests.is_unmasked;
        if awaits.is_stopping && awaits.awaited_at_stop == 0 {
            awaits.awaited_at_stop = awaits.registry.counts().awaited.max(1);
        }
        let is_news = std::mem::replace(&mut awaits.announced, requests) != requests;
        if is_news {
            awaits.announce();
        }
        let mut has_result = false;
        if std::mem::take(&mut awaits.orphans_go_first) {
            has_result = awaits.drive_due(fiber);
        }
        if !awaits.is_stopping {
            return (!self.poll_future(future, fiber, cx)).then_some(has_result);
        }
        // Listed before the poll: an entry that is woken during it has not been passed over.
        awaits.ask_for_due();
        let registry = Arc::clone(&awaits.registry);
        let was_woken = registry.take_woken() || is_news;
        let waker = Waker::from(Arc::clone(&registry));
        if self.poll_future(future, fiber, &mut Context::from_waker(&waker)) {
            return None;
        }
        // A future that woke itself, or ran out of budget, has not had its say.
        let is_idle = !registry.is_woken() && turn::has_budget();
        let awaits = self.awaits();
        has_result |= awaits.adopt_passed_over(is_idle, fiber);
        // A hold stays due while the future polls it directly. One more round shows if it still does.
        if !awaits.asked.is_empty() || (was_woken && registry.due() > 0) {
            cx.waker().wake_by_ref();
        }
        Some(has_result)
    }

    fn after_pending(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
        mut has_result: bool,
    ) -> Poll<Option<Interruption>> {
        if !fiber.record.is_interrupted() {
            fiber.record.pass_checkpoint(self.wait_site());
        }
        let (site, is_interrupted) = (self.site, self.request(fiber).is_some());
        let awaits = self.awaits();
        awaits.orphans_go_first = !turn::has_host_budget_left() && awaits.registry.due() > 0;
        has_result |= awaits.drive_due(fiber);
        if awaits.halted.as_ref().is_some_and(|cause| !is_interrupted || cause.has_defect()) {
            awaits.stop_self(fiber.level.get() + 1, site);
        }
        let (request, requests) = (self.request(fiber), self.requests(fiber));
        let awaits = self.awaits();
        if let Some(why) = request {
            awaits.drop_spare();
            if !has_result && !awaits.registry.wait_for_entries() {
                if fiber.record.is_interrupted() {
                    fiber.record.pass_checkpoint(self.wait_site());
                }
                return self.interrupt(why, future, fiber);
            }
        }
        // A request that came during this poll has not reached every entry.
        if requests != awaits.announced && (request.is_some() || fiber.is_stop_requested()) {
            cx.waker().wake_by_ref();
        }
        awaits.is_stopping |= awaits.own_request.is_some();
        // The wakers behind a stopping block or an orphan are more than the detector can count.
        turn::note_waker(cx.waker(), request.is_some() || awaits.registry.counts().orphans > 0);
        Poll::Pending
    }

    /// Waits for the orphans.
    #[inline]
    pub(super) fn poll_finish(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.awaits {
            Some(awaits) => awaits.poll_close(fiber, cx),
            None => Poll::Ready(()),
        }
    }

    /// The cause that the block ends with, if any, given what [`poll`](Self::poll) gave.
    #[inline]
    pub(super) fn take_cause(&mut self, why: Option<Interruption>) -> Option<Cause<AnyError>> {
        let halted = self.awaits.as_mut().and_then(|awaits| awaits.halted.take());
        halted.or_else(|| why.map(Interruption::into_cause))
    }
}
