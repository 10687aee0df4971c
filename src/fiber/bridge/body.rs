//! Polling a block that is the whole of its fiber, as a forked future is.
//!
//! There is no mask, deadline or request round such a block, so it has none to look at, and none to go
//! back to. Most turns in a program are of this kind.

use std::task::{Context, Poll, ready};

use super::awaits::BlockContext;
use super::driver::{BlockFuture, Driver, Phase};
use crate::cause::Interruption;
use crate::fiber::context::{Current, Mask};
use crate::support::overwrite::overwrite;
use crate::support::unwind;

impl Driver {
    /// Does what [`poll_checked`](Self::poll_checked) does, and is compiled with the future too.
    #[inline(always)]
    pub(super) fn poll_as_body(
        &mut self,
        future: &mut impl BlockFuture,
        why: &mut Option<Interruption>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let note = |interruption| *why = interruption;
        let is_plain = self.guards == 0
            && self.awaits.as_ref().is_none_or(|awaits| awaits.is_plain())
            && fiber.record.is_undisturbed()
            && BlockContext::of_thread(BlockContext::is_blank);
        if !is_plain {
            return self.poll_erased(future, fiber, cx).map(note);
        }
        self.phase = Phase::Running;
        fiber.level.set(1);
        fiber.block_waker.set(Current::mark_of(cx.waker()));
        fiber.effect_waker.set(Current::mark_of(cx.waker()));
        BlockContext::of_thread(|block| {
            overwrite(&mut *block.awaits.borrow_mut(), self.awaits.take(), Option::is_none);
        });
        let polled = unwind::catch(|| future.poll(cx));
        BlockContext::of_thread(|block| {
            overwrite(&mut self.awaits, block.awaits.take(), Option::is_none);
            self.guards = block.guards.take();
        });
        fiber.block_waker.set(0);
        fiber.effect_waker.set(0);
        fiber.mask.set(Mask::NONE);
        fiber.level.set(0);
        let polled = polled.map_err(|payload| self.note_panic(payload, fiber)).ok();
        if self.note_poll(polled, future, fiber) {
            return Poll::Ready(());
        }
        if fiber.record.is_undisturbed()
            && self.awaits.as_mut().is_none_or(|awaits| awaits.park(cx.waker()))
        {
            return Poll::Pending;
        }
        self.after_plain_poll(future, fiber, cx).map(note)
    }

    #[inline(never)]
    fn poll_erased(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Interruption>> {
        match ready!(self.admit(fiber, cx)) {
            Ok(()) => self.poll(future, fiber, cx),
            Err(why) => self.interrupt(why, future, fiber),
        }
    }
}
