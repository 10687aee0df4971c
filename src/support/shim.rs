//! The one door to atomics and locks, so that loom can stand in for them.

#[cfg(fibrant_loom)]
use loom::sync as backend;
#[cfg(not(fibrant_loom))]
use std::sync as backend;
use std::sync::PoisonError;

pub(crate) use backend::MutexGuard;
pub(crate) use backend::atomic;

/// A mutex without poisoning: no critical section here leaves its data half changed.
#[derive(Debug)]
pub(crate) struct Mutex<T: ?Sized>(backend::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(backend::Mutex::new(value))
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: ?Sized> Mutex<T> {
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
