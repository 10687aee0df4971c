use std::task::Waker;

use super::Claim;
use super::queue::Owner;

/// On whose behalf a step of a channel operation runs: a plain poll, or one pass of a select.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller<'a> {
    /// The claim of a select that waits. If it is gone, the operation is simply not ready.
    pub(crate) claim: Option<&'a Claim>,
    /// The waker of the poll. A `try_` form has none.
    pub(crate) polled_with: Option<&'a Waker>,
    /// The same, if an operation that is not ready is to wait.
    pub(crate) waker: Option<&'a Waker>,
}

impl<'a> Caller<'a> {
    /// A poll outside any select.
    #[inline]
    pub(crate) fn plain(waker: &'a Waker) -> Self {
        Self { claim: None, polled_with: Some(waker), waker: Some(waker) }
    }

    /// Whether the step must take nothing and send nothing. Call it under the primitive's lock.
    #[inline]
    pub(crate) fn is_revoked(self) -> bool {
        self.polled_with.is_some() && Owner::is_current_revoked()
    }
}
