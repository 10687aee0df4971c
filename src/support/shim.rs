//! The one door to atomics and locks, so that loom can stand in for them.

#[cfg(fibrant_loom)]
use loom::sync as backend;
#[cfg(not(fibrant_loom))]
use std::sync as backend;
use std::sync::{PoisonError, TryLockError};

pub(crate) use backend::MutexGuard;
pub(crate) use backend::atomic;

/// Shows loom the order that async-task puts between a wake and the next poll, which it cannot see.
#[inline]
pub(crate) fn order_wake_and_poll() {
    if cfg!(fibrant_loom) {
        atomic::fence(atomic::Ordering::SeqCst);
    }
}

/// Spins before each further try at a contended lock.
const BACKOFF: [u32; 3] = [32, 64, 64];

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

    /// For a lock that several cores may each take in a tight loop.
    #[inline]
    pub(crate) fn lock_backing_off(&self) -> MutexGuard<'_, T> {
        if cfg!(fibrant_loom) {
            return self.lock();
        }
        match self.0.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => self.lock_contended(),
        }
    }

    /// Staying away for a while lets the other core do many operations with the data in its cache,
    /// where taking turns would move the data for each one.
    #[cold]
    fn lock_contended(&self) -> MutexGuard<'_, T> {
        for spins in BACKOFF {
            (0..spins).for_each(|_| std::hint::spin_loop());
            if let Ok(guard) = self.0.try_lock() {
                return guard;
            }
        }
        self.lock()
    }
}
