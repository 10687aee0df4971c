//! A turn is one poll of one fiber. This is what plain futures know of it: they spend its yield
//! budget, and they say what they wait on. Outside a fiber, neither has any effect.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::wait::{Holder, Site, Wait, WaitKind};

/// Refusals after which the budget is topped up. A caller that polls this often without ending the
/// turn is a foreign `block_on`, which would otherwise spin for ever. It is far more than the branches
/// of any select, each of which is refused once.
const PATIENCE: i64 = 1 << 16;
/// Steps that work which runs last in a turn can count on.
const RESERVE: u32 = 64;

/// The waits of one turn.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Waits {
    pub(crate) last: Wait,
    pub(crate) count: u32,
}

impl Waits {
    const NONE: Self = Self { last: Wait::FOREIGN, count: 0 };
}

/// A close look at one turn, which the deadlock detector asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Audit {
    waker: usize,
    /// Clones of the turn's waker that this crate's own futures hold.
    pub(crate) known_wakers: usize,
    /// Whether some wait may end without another fiber's help.
    pub(crate) open: bool,
}

struct Turn {
    fiber: Cell<u64>,
    allowance: Cell<u32>,
    budget: Cell<i64>,
    // The parts of a `Waits`, apart so that each is written with one store.
    wait_kind: Cell<WaitKind>,
    wait_count: Cell<u32>,
    wait_target: Cell<u64>,
    wait_site: Cell<Option<Site>>,
    audit: Cell<Option<Audit>>,
}

impl Turn {
    #[inline]
    fn waits(&self) -> Waits {
        let (kind, target, site) =
            (self.wait_kind.get(), self.wait_target.get(), self.wait_site.get());
        Waits { last: Wait { kind, target, site }, count: self.wait_count.get() }
    }

    #[inline]
    fn set_waits(&self, Waits { last, count }: Waits) {
        self.wait_kind.set(last.kind);
        self.wait_count.set(count);
        self.wait_target.set(last.target);
        self.wait_site.set(last.site);
    }
}

thread_local! {
    static TURN: Turn = const {
        Turn {
            fiber: Cell::new(0),
            allowance: Cell::new(0),
            budget: Cell::new(0),
            wait_kind: Cell::new(WaitKind::Foreign),
            wait_count: Cell::new(0),
            wait_target: Cell::new(0),
            wait_site: Cell::new(None),
            audit: Cell::new(None),
        }
    };
    static AWAITED_LOCK: RefCell<Option<Arc<Holder>>> = const { RefCell::new(None) };
}

/// Runs `f` with turns of `allowance` steps, and afterwards goes back to any turn it interrupted.
pub(crate) fn with_allowance<R>(allowance: u32, f: impl FnOnce() -> R) -> R {
    struct Resume(u64, u32, i64, Waits, Option<Audit>);
    impl Drop for Resume {
        fn drop(&mut self) {
            TURN.with(|turn| {
                turn.fiber.set(self.0);
                turn.allowance.set(self.1);
                turn.budget.set(self.2);
                turn.set_waits(self.3);
                turn.audit.set(self.4);
            });
        }
    }
    let _resume = TURN.with(|turn| {
        let allowance = turn.allowance.replace(allowance);
        let budget = turn.budget.replace(0);
        Resume(turn.fiber.take(), allowance, budget, turn.waits(), turn.audit.take())
    });
    f()
}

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

#[inline]
pub(crate) fn begin(fiber: u64) {
    TURN.with(|turn| {
        turn.fiber.set(fiber);
        turn.budget.set(turn.allowance.get().into());
        turn.set_waits(Waits::NONE);
    });
}

#[inline]
pub(crate) fn end() -> Waits {
    TURN.with(|turn| {
        turn.fiber.set(0);
        turn.budget.set(0);
        turn.waits()
    })
}

/// The raw id of the fiber whose turn it is, or zero.
#[inline]
pub(crate) fn current_fiber() -> u64 {
    TURN.with(|turn| turn.fiber.get())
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

/// Records that the caller returns `Pending` for `wait`, holding exactly one clone of `waker`.
#[inline]
pub(crate) fn note_wait(wait: Wait, waker: &Waker) {
    note_idle(wait);
    note_waker(waker, wait.kind.ends_unaided());
}

/// [`note_wait`] for a caller that keeps no waker.
#[inline]
pub(crate) fn note_idle(wait: Wait) {
    TURN.with(|turn| {
        turn.set_waits(Waits { last: wait, count: turn.wait_count.get().wrapping_add(1) });
    });
}

/// [`note_wait`] for a lock, whose holder a dump can then look up.
pub(crate) fn note_lock_wait(wait: Wait, holder: &Arc<Holder>, waker: &Waker) {
    if current_fiber() != 0 {
        AWAITED_LOCK.set(Some(Arc::clone(holder)));
        note_wait(wait, waker);
    }
}

/// Records a clone of `waker` that is kept for something other than what the fiber waits on.
#[inline]
pub(crate) fn note_waker(waker: &Waker, wakes_unaided: bool) {
    #[cold]
    fn count(waker: &Waker, wakes_unaided: bool) {
        let counted = |audit: Audit| Audit {
            known_wakers: audit.known_wakers + 1,
            // Behind another waker there may be futures that this turn did not poll.
            open: audit.open || wakes_unaided || audit.waker != waker.data().addr(),
            ..audit
        };
        TURN.with(|turn| turn.audit.set(turn.audit.get().map(counted)));
    }
    if TURN.with(|turn| turn.audit.get().is_some()) {
        count(waker, wakes_unaided);
    }
}

/// Records where the fiber yields.
#[inline]
pub(crate) fn note_yield(site: Site) {
    TURN.with(|turn| {
        let waits = turn.waits();
        turn.set_waits(Waits { last: Wait::new(WaitKind::Foreign, site), ..waits });
    });
}

/// Where this turn last waited or yielded, if that is known.
#[inline]
pub(crate) fn last_site() -> Option<Site> {
    TURN.with(|turn| turn.waits().last.site)
}

/// Records that a pending future was dropped, so that a dump does not show its wait.
#[inline]
pub(crate) fn forget_wait(kind: WaitKind, target: u64) {
    TURN.with(|turn| {
        if let Some(audit) = turn.audit.get() {
            // Its waker may have been counted, and would then hide a foreign one.
            turn.audit.set(Some(Audit { open: true, ..audit }));
        }
        let Waits { last, count } = turn.waits();
        if count > 0 && last.kind == kind && last.target == target {
            turn.set_waits(Waits { last: Wait::FOREIGN, count: count - 1 });
        }
    });
}

/// Polls through `f` and forgets the waits that it noted: the caller notes one for them all.
pub(crate) fn muted<R>(f: impl FnOnce() -> R) -> R {
    let (waits, audit) = TURN.with(|turn| (turn.waits(), turn.audit.get()));
    let result = f();
    TURN.with(|turn| {
        turn.set_waits(waits);
        turn.audit.set(audit);
    });
    result
}

pub(crate) fn take_awaited_lock() -> Option<Arc<Holder>> {
    AWAITED_LOCK.take()
}

/// Runs the poll `f`, which uses `waker`, and accounts for the waits that it notes.
pub(crate) fn audited<R>(waker: &Waker, f: impl FnOnce() -> R) -> (R, Audit) {
    let blank = Audit { waker: waker.data().addr(), known_wakers: 0, open: false };
    TURN.with(|turn| turn.audit.set(Some(blank)));
    let result = f();
    (result, TURN.with(|turn| turn.audit.take()).unwrap_or(blank))
}
