//! Counting who keeps a fiber's waker, for the deadlock detector.

use std::task::Waker;

use super::with_turn;

/// A close look at one turn, which the deadlock detector asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Audit {
    pub(super) waker: usize,
    /// Clones of the turn's waker that this crate's own futures hold.
    pub(crate) known_wakers: usize,
    /// Whether some wait may end without another fiber's help.
    pub(crate) open: bool,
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
        with_turn(|turn| turn.audit.set(turn.audit.get().map(counted)));
    }
    if with_turn(|turn| turn.audit.get().is_some()) {
        count(waker, wakes_unaided);
    }
}

/// Runs the poll `f`, which uses `waker`, and accounts for the waits that it notes.
pub(crate) fn audited<R>(waker: &Waker, f: impl FnOnce() -> R) -> (R, Audit) {
    let blank = Audit { waker: waker.data().addr(), known_wakers: 0, open: false };
    with_turn(|turn| turn.audit.set(Some(blank)));
    let result = f();
    (result, with_turn(|turn| turn.audit.take()).unwrap_or(blank))
}

/// Whether this poll is being audited, so that every wait behind another waker should be polled directly.
#[inline]
pub(crate) fn is_audited() -> bool {
    with_turn(|turn| turn.audit.get().is_some())
}
