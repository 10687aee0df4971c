use std::fmt;
use std::sync::Arc;

use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicUsize, Ordering};

/// A shared value whose every operation is atomic. Clones refer to the same value.
///
/// No operation waits for another fiber, so none can be cut short by an interruption.
///
/// ```
/// let next_id = fibrant::sync::Ref::new(7);
/// let id = next_id.update(|next| std::mem::replace(next, *next + 1));
/// assert_eq!((id, next_id.get()), (7, 8));
/// ```
pub struct Ref<T>(Arc<Inner<T>>);

struct Inner<T> {
    value: Mutex<T>,
    /// The thread inside `update`, or zero. A thread only ever looks for its own mark here.
    updater: AtomicUsize,
}

fn this_thread() -> usize {
    #[cfg(not(fibrant_loom))]
    thread_local!(static MARK: u8 = const { 0 });
    // Loom runs all its threads on one.
    #[cfg(fibrant_loom)]
    loom::thread_local!(static MARK: u8 = 0);
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl<T> Ref<T> {
    /// Makes a reference to `value`.
    pub fn new(value: T) -> Self {
        Self(Arc::new(Inner { value: Mutex::new(value), updater: AtomicUsize::new(0) }))
    }

    /// A copy of the value.
    #[track_caller]
    pub fn get(&self) -> T
    where
        T: Clone,
    {
        self.update(|value| value.clone())
    }

    /// Stores `value`.
    #[track_caller]
    pub fn set(&self, value: T) {
        drop(self.replace(value));
    }

    /// Stores `value`, and returns what was there.
    ///
    /// ```
    /// use fibrant::sync::Ref;
    ///
    /// let pending = Ref::new(vec!["a", "b"]);
    /// assert_eq!(pending.replace(Vec::new()), ["a", "b"]);
    /// assert!(pending.get().is_empty());
    /// ```
    #[doc(alias = "getAndSet")]
    #[track_caller]
    pub fn replace(&self, value: T) -> T {
        self.update(|current| std::mem::replace(current, value))
    }

    /// Runs `f` on the value, once, while other threads are kept out. Keep `f` short.
    ///
    /// If `f` panics, the value stays as `f` left it.
    ///
    /// ```
    /// use fibrant::sync::Ref;
    ///
    /// let stock = Ref::new(3_u32);
    /// let take = |wanted| {
    ///     stock.update(|left| left.checked_sub(wanted).map(|rest| *left = rest).is_some())
    /// };
    /// assert_eq!((take(2), take(2), stock.get()), (true, false, 1));
    /// ```
    ///
    /// # Panics
    ///
    /// If `f` uses this same `Ref`.
    #[doc(alias = "modify")]
    #[track_caller]
    pub fn update<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        struct Unmark<'a>(&'a AtomicUsize);
        impl Drop for Unmark<'_> {
            fn drop(&mut self) {
                self.0.store(0, Ordering::Relaxed);
            }
        }
        assert!(!self.is_updating_here(), "a `Ref` was used inside its own `update`");
        let mut value = self.0.value.lock();
        self.0.updater.store(this_thread(), Ordering::Relaxed);
        let _unmark = Unmark(&self.0.updater);
        f(&mut value)
    }

    pub(super) fn is_updating_here(&self) -> bool {
        self.0.updater.load(Ordering::Relaxed) == this_thread()
    }
}

impl<T> Clone for Ref<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Default> Default for Ref<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Ref<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: fmt::Debug> fmt::Debug for Ref<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_updating_here() {
            return f.write_str("Ref(..)");
        }
        self.update(|value| f.debug_tuple("Ref").field(value).finish())
    }
}
