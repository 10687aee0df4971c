use std::fmt;

use super::{Cause, Erasable, FiberId};

/// A failure that could reach nobody, as given to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved).
#[derive(Clone, Debug)]
pub struct UnobservedFailure {
    fiber: FiberId,
    cause: Cause<String>,
}

impl UnobservedFailure {
    pub(crate) fn new<E: Erasable>(fiber: FiberId, cause: &Cause<E>) -> Self {
        Self { fiber, cause: cause.described() }
    }

    /// The fiber in which it was lost.
    pub fn fiber(&self) -> FiberId {
        self.fiber
    }

    /// The cause, with each typed error as its `Debug` text.
    pub fn cause(&self) -> &Cause<String> {
        &self.cause
    }
}

impl fmt::Display for UnobservedFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unobserved failure in fiber {}: {}", self.fiber, self.cause)
    }
}
