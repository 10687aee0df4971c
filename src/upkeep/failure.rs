//! The failure of shared work, on its way to callers who may all leave before they take it.

use crate::cause::{Cause, Defect};
use crate::fiber::report_anywhere;

/// If no caller takes it, a panic in it is reported. A typed error is then of no use to anybody.
pub(crate) struct Failure<E> {
    cause: Cause<E>,
    unseen: Unseen,
}

struct Unseen(Option<Defect>);

impl<E> Failure<E> {
    pub(crate) fn new(cause: Cause<E>) -> Self {
        Self { unseen: Unseen(cause.defect().cloned()), cause }
    }

    /// For its only caller.
    pub(crate) fn take(mut self) -> Cause<E> {
        self.unseen.0 = None;
        self.cause
    }

    /// For one of several callers.
    pub(crate) fn share(&mut self) -> Cause<E>
    where
        E: Clone,
    {
        self.unseen.0 = None;
        self.cause.clone()
    }
}

impl Drop for Unseen {
    fn drop(&mut self) {
        if let Some(defect) = self.0.take() {
            let site = defect.location();
            report_anywhere(defect.into_cause(), site);
        }
    }
}
