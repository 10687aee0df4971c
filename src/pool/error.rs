//! Why a pool lent nothing.

use std::error::Error;
use std::fmt::{self, Debug, Display};

/// The error of [`Pool::get`](crate::Pool::get) and of [`RcMap::get`](crate::RcMap::get).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PoolError<E> {
    /// No resource was idle, and opening one failed.
    Open(E),
    /// The pool has been closed.
    Closed,
    /// No resource was idle, and opening one took longer than the pool's
    /// [`open_timeout`](crate::PoolBuilder::open_timeout).
    OpenTimedOut,
}

impl<E: Display> Display for PoolError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Open(error) => {
                f.write_str("the pool could not open a resource: ")?;
                error.fmt(f)
            }
            Self::Closed => f.write_str("the pool is closed"),
            Self::OpenTimedOut => f.write_str("the pool timed out opening a resource"),
        }
    }
}

// `E` is shown and is not the source, so that it may be an `anyhow::Error` or a `String`.
impl<E: Debug + Display> Error for PoolError<E> {}
