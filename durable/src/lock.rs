//! Locking without poison.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No user code runs under this crate's locks, so a panic cannot have left one half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
