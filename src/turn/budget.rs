//! The yield budget, which keeps work that is always ready from holding its thread.

use std::task::{Context, Poll, ready};

use super::{TURN, current_fiber, note_yield, with_allowance};
use crate::support::site::Site;

/// Refusals after which the budget is topped up. A caller that polls this often without ending the
/// turn is a foreign `block_on`, which would otherwise spin for ever. It is far more than the branches
/// of any select, each of which is refused once.
const PATIENCE: i64 = 1 << 16;
/// Steps that work which runs last in a turn can count on.
const RESERVE: u32 = 64;

/// Runs `f` with no budget at all, ours or a host's: the caller has no scheduler to yield to.
pub(crate) fn unmetered<R>(f: impl FnOnce() -> R) -> R {
    with_allowance(u32::MAX, || {
        TURN.with(|turn| turn.budget.set(i64::MAX));
        f()
    })
}

/// Runs `f` with some budget, even if what ran before it in this turn has used it all.
pub(crate) fn with_reserve<R>(f: impl FnOnce() -> R) -> R {
    let (left, reserve) = TURN.with(|turn| (turn.budget.get(), turn.allowance.get().min(RESERVE)));
    if left >= reserve.into() {
        return f();
    }
    TURN.with(|turn| turn.budget.set(reserve.into()));
    let result = f();
    TURN.with(|turn| turn.budget.set(left.min(turn.budget.get())));
    result
}

/// Spends one step if there is one left, and says whether there was.
#[inline]
pub(crate) fn spend() -> bool {
    TURN.with(|turn| {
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
    TURN.with(|turn| {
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

/// [`metered`], except for an operation that `has_waited`. That one has yielded already, and may
/// have been handed something that it must not be kept from.
#[inline]
pub(crate) fn metered_unless<T>(
    has_waited: bool,
    site: Site,
    cx: &mut Context<'_>,
    operation: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if !has_waited {
        ready!(poll_allowed_at(site, cx));
    }
    let poll = operation(cx);
    if poll.is_ready() && !has_waited {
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
    if TURN.with(|turn| turn.budget.get() > 0) { Poll::Ready(()) } else { refuse(cx) }
}

#[cold]
fn refuse(cx: &mut Context<'_>) -> Poll<()> {
    if current_fiber() == 0 {
        return host::poll_allowed(cx);
    }
    TURN.with(|turn| {
        let owed = turn.budget.get() - 1;
        turn.budget.set(if owed <= -PATIENCE { PATIENCE } else { owed });
    });
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Outside a fiber, the budget is that of the surrounding tokio task.
#[cfg(feature = "tokio")]
mod host {
    use std::task::{Context, Poll, Waker};

    use tokio::task::coop;

    pub(super) fn poll_allowed(cx: &mut Context<'_>) -> Poll<()> {
        coop::poll_proceed(cx).map(drop)
    }

    pub(super) fn spend() {
        if let Poll::Ready(unit) = coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            unit.made_progress();
        }
    }
}

#[cfg(not(feature = "tokio"))]
mod host {
    use std::task::{Context, Poll};

    pub(super) fn poll_allowed(_: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    pub(super) fn spend() {}
}
