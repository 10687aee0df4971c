//! The yield budget, which keeps work that is always ready from holding its thread.

use std::num::NonZeroU32;
use std::task::{Context, Poll, ready};

use super::{current_fiber, epoch, note_yield, with_allowance, with_turn};
use crate::support::site::Site;

/// Refusals in a row after which the budget is topped up, as the caller may be a foreign `block_on`,
/// which never ends the turn. It is far more than the branches of any select, each refused once.
const PATIENCE: i64 = 1 << 16;
/// The same for the budget of a tokio task, which is much smaller.
const HOST_PATIENCE: i64 = 1 << 10;
/// Steps that work which runs last in a turn can count on.
const RESERVE: u32 = 64;

/// Runs `f` with no budget at all, ours or a host's: the caller has no scheduler to yield to.
pub(crate) fn unmetered<R>(f: impl FnOnce() -> R) -> R {
    with_allowance(u32::MAX, || {
        with_turn(|turn| turn.budget.set(i64::MAX));
        f()
    })
}

/// Runs `f` with some budget, even if what ran before it in this turn has used it all.
pub(crate) fn with_reserve<R>(f: impl FnOnce() -> R) -> R {
    let _reserve = reserve();
    f()
}

/// [`with_reserve`], until the result is dropped.
#[inline]
pub(crate) fn reserve() -> impl Sized {
    struct GiveBack(i64);
    impl Drop for GiveBack {
        fn drop(&mut self) {
            with_turn(|turn| turn.budget.set(self.0.min(turn.budget.get())));
        }
    }
    with_turn(|turn| {
        let reserve = turn.allowance.get().min(RESERVE).into();
        (turn.budget.get() < reserve).then(|| GiveBack(turn.budget.replace(reserve)))
    })
}

/// Makes sure that `steps` are left in this turn.
pub(crate) fn top_up(steps: u8) {
    with_turn(|turn| turn.budget.set(turn.budget.get().max(steps.into())));
}

/// Spends one step if there is one left, and says whether there was.
#[inline]
pub(crate) fn spend() -> bool {
    with_turn(|turn| {
        let left = turn.budget.get();
        if left > 0 {
            turn.budget.set(left - 1);
        }
        left > 0
    })
}

/// Spends `steps`, or as many as are left.
#[inline]
pub(crate) fn spend_up_to(steps: u8) {
    with_turn(|turn| {
        let left = turn.budget.get();
        turn.budget.set(left - left.clamp(0, steps.into()));
    });
}

/// Polls `operation` if the budget allows, and otherwise arranges a yield.
///
/// Only an operation that completes is charged. If idle ones were too, a `join!` of enough of them
/// would use up every turn before reaching its last branch.
#[inline]
pub(crate) fn metered<T>(
    cx: &mut Context<'_>,
    operation: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    ready!(poll_allowed(cx));
    let poll = operation(cx);
    if poll.is_ready() {
        charge();
    }
    poll
}

/// The first half of [`metered`], for an operation that is too hot to be put in a closure.
#[inline]
pub(crate) fn poll_allowed_at(site: Site, cx: &mut Context<'_>) -> Poll<()> {
    let poll = poll_allowed(cx);
    if poll.is_pending() {
        note_yield(site);
    }
    poll
}

/// The second half: pays for an operation that has completed.
#[inline]
pub(crate) fn charge() {
    if !spend() && current_fiber() == 0 {
        host::spend();
    }
}

/// Spends one step, or arranges a yield. For an operation that may wait, use [`metered`].
#[inline]
pub(crate) fn poll_budget(cx: &mut Context<'_>) -> Poll<()> {
    metered(cx, |_| Poll::Ready(()))
}

/// Arranges a yield if the budget has run out, and spends nothing.
#[inline]
pub(crate) fn poll_allowed(cx: &mut Context<'_>) -> Poll<()> {
    if with_turn(|turn| turn.budget.get() > 0) { Poll::Ready(()) } else { refuse(cx) }
}

#[cold]
fn refuse(cx: &mut Context<'_>) -> Poll<()> {
    if current_fiber() == 0 {
        if take_host_credit() {
            return Poll::Ready(());
        }
    } else {
        with_turn(|turn| {
            let owed = turn.budget.get() - 1;
            turn.budget.set(if owed <= -PATIENCE { PATIENCE } else { owed });
        });
    }
    // At once, where tokio would defer the wake until its task yields: under a `block_on` it never does.
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Outside a fiber, says whether an operation may go ahead.
fn take_host_credit() -> bool {
    with_turn(|turn| {
        let credit = turn.host_credit.get();
        if host::has_budget() {
            // Tokio has refilled its budget, so its task has yielded since any refusal.
            if credit != 0 {
                turn.host_credit.set(0);
                turn.advance_epoch();
            }
            return true;
        }
        turn.host_credit.set(if credit <= -HOST_PATIENCE { HOST_PATIENCE } else { credit - 1 });
        credit > 0
    })
}

/// When a future was last refused for want of budget.
///
/// A future that was refused in an earlier turn has yielded, and is not refused again. Otherwise a
/// busy sibling that is polled before it would starve it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Refused(Option<NonZeroU32>);

impl Refused {
    /// [`poll_allowed_at`] for a future that may have a busy sibling.
    #[inline]
    pub(crate) fn poll_allowed(&mut self, site: Site, cx: &mut Context<'_>) -> Poll<()> {
        let earlier = self.0.take();
        if with_turn(|turn| turn.budget.get() > 0) {
            return Poll::Ready(());
        }
        self.poll_without_budget(earlier, site, cx)
    }

    /// [`metered`] for a future that may have a busy sibling. An operation that `has_waited` has yielded
    /// already, and may have been handed something that it must not be kept from.
    #[inline]
    pub(crate) fn metered_unless<T>(
        &mut self,
        has_waited: bool,
        site: Site,
        cx: &mut Context<'_>,
        operation: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        if !has_waited {
            ready!(self.poll_allowed(site, cx));
        }
        let poll = operation(cx);
        if poll.is_ready() && !has_waited {
            charge();
        }
        poll
    }

    #[cold]
    fn poll_without_budget(
        &mut self,
        earlier: Option<NonZeroU32>,
        site: Site,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if earlier.is_some_and(|earlier| earlier != epoch()) {
            return Poll::Ready(());
        }
        let poll = poll_allowed_at(site, cx);
        self.0 = poll.is_pending().then(epoch);
        poll
    }
}

/// Outside a fiber, the budget is that of the surrounding tokio task.
#[cfg(feature = "tokio")]
mod host {
    use std::task::{Context, Poll, Waker};

    use tokio::task::coop;

    pub(super) fn has_budget() -> bool {
        coop::has_budget_remaining()
    }

    pub(super) fn spend() {
        if let Poll::Ready(unit) = coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            unit.made_progress();
        }
    }
}

#[cfg(not(feature = "tokio"))]
mod host {
    pub(super) fn has_budget() -> bool {
        true
    }

    pub(super) fn spend() {}
}

/// Whether this turn has budget left.
#[inline]
pub(crate) fn has_steps_left() -> bool {
    with_turn(|turn| turn.budget.get() > 0)
}

/// Whether this turn has budget left, and so has the tokio task around it, if there is one.
pub(crate) fn has_budget() -> bool {
    has_steps_left() && has_host_budget_left()
}

/// Whether tokio's resources would still make progress in this poll of the surrounding task.
#[inline]
pub(crate) fn has_host_budget_left() -> bool {
    host::has_budget()
}
