//! What the running fiber waits on, as its futures report it.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::Waker;

use super::{Audit, Holder, Wait, WaitKind, current_fiber, note_waker, with_turn};
use crate::support::site::Site;

/// Gives the name of a type, and takes one word to keep.
pub(crate) type TypeName = fn() -> &'static str;

/// The waits of one turn.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Waits {
    pub(crate) last: Wait,
    pub(crate) count: u32,
    /// The type of the innermost block's future, if it waited on something unknown.
    pub(crate) future: Option<TypeName>,
}

impl Waits {
    pub(super) const NONE: Self = Self { last: Wait::FOREIGN, count: 0, future: None };
}

thread_local! {
    static AWAITED_LOCK: RefCell<Option<Arc<Holder>>> = const { RefCell::new(None) };
}

/// Records that the caller returns `Pending` for `wait`, holding exactly one clone of `waker`.
#[inline]
pub(crate) fn note_wait(wait: Wait, waker: &Waker) {
    note_wait_without_waker(wait);
    note_waker(waker, wait.kind.ends_unaided());
}

/// [`note_wait`] for a caller that keeps no waker.
#[inline]
pub(crate) fn note_wait_without_waker(wait: Wait) {
    with_turn(|turn| {
        let count = turn.wait_count.get().wrapping_add(1);
        turn.set_waits(Waits { last: wait, count, future: None });
    });
}

/// [`note_wait`] for a lock, whose holder a dump can then look up.
pub(crate) fn note_lock_wait(wait: Wait, holder: &Arc<Holder>, waker: &Waker) {
    if current_fiber() != 0 {
        AWAITED_LOCK.set(Some(Arc::clone(holder)));
        note_wait(wait, waker);
    }
}

/// Records where the fiber yields.
#[inline]
pub(crate) fn note_yield(site: Site) {
    with_turn(|turn| {
        let waits = turn.waits();
        turn.set_waits(Waits { last: Wait::new(WaitKind::Foreign, site), ..waits });
    });
}

/// Records that the block at `site` is pending, unless something inside it has said on what.
#[inline]
pub(crate) fn note_foreign(site: Site, future: impl FnOnce() -> TypeName) {
    with_turn(|turn| {
        if turn.wait_site.get().is_none() && turn.wait_kind.get() == WaitKind::Foreign {
            turn.wait_site.set(Some(site));
            turn.wait_future.set(Some(future()));
        }
    });
}

/// Where this turn last waited or yielded, if that is known.
#[inline]
pub(crate) fn last_site() -> Option<Site> {
    with_turn(|turn| turn.waits().last.site)
}

/// Records that a pending future was dropped, so that a dump does not show its wait.
#[inline]
pub(crate) fn forget_wait(kind: WaitKind, target: u64) {
    with_turn(|turn| {
        if let Some(audit) = turn.audit.get() {
            // Its waker may have been counted, and would then hide a foreign one.
            turn.audit.set(Some(Audit { open: true, ..audit }));
        }
        let Waits { last, count, .. } = turn.waits();
        if count > 0 && last.kind == kind && last.target == target {
            turn.set_waits(Waits { count: count - 1, ..Waits::NONE });
        }
    });
}

/// Polls through `f` and forgets the waits that it noted: the caller notes one for them all.
pub(crate) fn muted<R>(f: impl FnOnce() -> R) -> R {
    let (waits, audit) = with_turn(|turn| (turn.waits(), turn.audit.get()));
    let result = f();
    with_turn(|turn| {
        turn.set_waits(waits);
        turn.audit.set(audit);
    });
    result
}

pub(crate) fn take_awaited_lock() -> Option<Arc<Holder>> {
    AWAITED_LOCK.take()
}

/// What this turn has waited on so far.
#[inline]
pub(crate) fn waits() -> Waits {
    with_turn(super::Turn::waits)
}
