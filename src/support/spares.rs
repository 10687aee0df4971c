//! Things that a thread has finished with, kept so that its next use of one needs no allocation.

use std::cell::RefCell;
use std::thread::LocalKey;

/// Enough for the effects that one request nests. A loom model must not find the last model's locks.
const MOST: usize = if cfg!(fibrant_loom) { 0 } else { 8 };

/// For a thread-local. What is kept must hold no value of the user's, as it is dropped at any time.
pub(crate) struct Spares<T>(RefCell<Vec<T>>);

impl<T> Spares<T> {
    pub(crate) const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    #[inline]
    pub(crate) fn take(key: &'static LocalKey<Self>) -> Option<T> {
        key.try_with(|spares| spares.0.borrow_mut().pop()).ok()?
    }

    #[inline]
    pub(crate) fn keep(key: &'static LocalKey<Self>, spare: T) {
        let _ = key.try_with(|spares| {
            let mut spares = spares.0.borrow_mut();
            if spares.len() != MOST {
                spares.push(spare);
            }
        });
    }
}
