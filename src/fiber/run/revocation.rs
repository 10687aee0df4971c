//! The walk that a drop makes through the effect that it drops.

use crate::cause::Interruption;
use crate::fiber::context::Cancelling;

type Deferred = Box<dyn FnOnce(&mut Revocation)>;

/// It revokes waiters and branches, and drops the futures that have nothing to clean up. It polls
/// nothing and runs no finalizer, since whoever drops may hold a lock or be unwinding.
pub(crate) struct Revocation {
    pub(crate) why: Interruption,
    /// The depth of the effect that was dropped.
    pub(crate) depth: u32,
    /// Whether destructors would find the fiber and the tokio context that they may count on.
    pub(crate) may_drop_futures: bool,
    deferred: Vec<Deferred>,
}

impl Revocation {
    pub(crate) fn run(
        why: Interruption,
        depth: u32,
        may_drop_futures: bool,
        start: impl FnOnce(&mut Self),
    ) {
        let _cancelling = Cancelling::begin();
        let mut revocation = Self { why, depth, may_drop_futures, deferred: Vec::new() };
        start(&mut revocation);
        while let Some(rest) = revocation.deferred.pop() {
            rest(&mut revocation);
        }
    }

    /// Goes on with `rest` once the native stack has unwound.
    pub(crate) fn defer(&mut self, rest: impl FnOnce(&mut Self) + 'static) {
        self.deferred.push(Box::new(rest));
    }
}
