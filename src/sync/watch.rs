//! The latest value of something, and a way to wait for the next.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::{Ref, Watcher};
use crate::select::condition_future;
use crate::support::shim::atomic::{AtomicU64, AtomicUsize, Ordering};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{Wait, WaitKind};
use crate::wait::Condition;

/// A value whose [`Watcher`]s can wait for it to change. Clones are the same value.
///
/// Setting it never waits. A watcher that is slow skips to the latest value. Dropping the last clone
/// ends the watchers' waits.
///
/// ```
/// # futures::executor::block_on(async {
/// let level = fibrant::sync::Watch::new("info");
/// let mut watcher = level.subscribe();
/// level.set("warn");
/// level.set("debug");
/// drop(level);
/// assert_eq!(watcher.changed().await, Some("debug"));
/// assert_eq!(watcher.changed().await, None);
/// # });
/// ```
#[doc(alias("SubscriptionRef", "SignallingRef", "Notify"))]
pub struct Watch<T>(Arc<Shared<T>>);

pub(super) struct Shared<T> {
    value: Ref<T>,
    /// The number of changes, from one. It is written only while `value` is locked.
    version: AtomicU64,
    watches: AtomicUsize,
    pub(super) watchers: AtomicUsize,
    /// Notified by a change, and as the last `Watch` goes.
    pub(super) changed: Arc<Condition>,
    /// Notified as the last watcher goes.
    pub(super) unwatched: Arc<Condition>,
}

impl<T> Shared<T> {
    #[track_caller]
    pub(super) fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        assert!(
            !self.value.is_updating_here(),
            "a `Watch` was used by code that runs while its value is locked, such as its own `update`"
        );
        self.value.update(f)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.watches.load(Ordering::Acquire) == 0
    }

    pub(super) fn wait(&self, site: Site) -> Wait {
        Wait::on(WaitKind::Event, self, site)
    }

    pub(super) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(name)
            .field("watchers", &self.watchers.load(Ordering::Relaxed))
            .field("closed", &self.is_closed())
            .field("waiters", &(self.changed.waiters() + self.unwatched.waiters()))
            .finish()
    }
}

impl<T> Watch<T> {
    /// Makes a watch that holds `value`, and has no watchers.
    pub fn new(value: T) -> Self {
        Self(Arc::new(Shared {
            value: Ref::new(value),
            version: AtomicU64::new(1),
            watches: AtomicUsize::new(1),
            watchers: AtomicUsize::new(0),
            changed: Arc::default(),
            unwatched: Arc::default(),
        }))
    }

    /// Returns a watcher for which the present value counts as seen, so that it waits for the next.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// let level = Watch::new("info");
    /// let mut watcher = level.subscribe();
    /// assert_eq!((watcher.get(), watcher.try_changed()), ("info", None));
    /// level.set("debug");
    /// assert_eq!(watcher.try_changed(), Some("debug"));
    /// ```
    #[must_use]
    pub fn subscribe(&self) -> Watcher<T> {
        Watcher::new(&self.0, self.0.version())
    }

    /// A copy of the value.
    #[track_caller]
    pub fn get(&self) -> T
    where
        T: Clone,
    {
        self.with(T::clone)
    }

    /// Calls `f` with a reference to the value, which is locked meanwhile. Keep `f` short.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// let members = Watch::new(vec!["ann", "bob"]);
    /// assert_eq!(members.with(Vec::len), 2);
    /// ```
    ///
    /// # Panics
    ///
    /// If `f` reads or writes this same value.
    #[doc(alias = "borrow")]
    #[track_caller]
    pub fn with<R>(&self, f: impl FnOnce(&T) -> R) -> R {
        self.0.with(|value| f(value))
    }

    /// Stores `value` and tells the watchers, even if it equals the last.
    #[doc(alias = "send")]
    #[track_caller]
    pub fn set(&self, value: T) {
        drop(self.replace(value));
    }

    /// [`set`](Self::set), which also returns what was there.
    #[doc(alias = "send_replace")]
    #[track_caller]
    pub fn replace(&self, value: T) -> T {
        self.update(|current| std::mem::replace(current, value))
    }

    /// Runs `f` on the value, while other threads are kept out, and tells the watchers.
    ///
    /// If `f` panics, the value stays as `f` left it, and that counts as a change.
    ///
    /// ```
    /// let members = fibrant::sync::Watch::new(vec!["ann"]);
    /// let watcher = members.subscribe();
    /// members.update(|members| members.push("bob"));
    /// assert!(watcher.has_changed());
    /// ```
    ///
    /// # Panics
    ///
    /// If `f` reads or writes this same value.
    #[doc(alias = "send_modify")]
    #[track_caller]
    pub fn update<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        self.change(f, |_| true)
    }

    /// [`update`](Self::update) where `f` says whether it changed anything. Returns that answer.
    ///
    /// ```
    /// let peak = fibrant::sync::Watch::new(9);
    /// let watcher = peak.subscribe();
    /// peak.update_if(|peak| std::mem::replace(peak, (*peak).max(4)) < 4);
    /// assert!(!watcher.has_changed());
    /// ```
    #[doc(alias = "send_if_modified")]
    #[track_caller]
    pub fn update_if(&self, f: impl FnOnce(&mut T) -> bool) -> bool {
        self.change(f, |&has_changed| has_changed)
    }

    /// The number of watchers.
    pub fn watcher_count(&self) -> usize {
        self.0.watchers.load(Ordering::Acquire)
    }

    /// Waits until there is no watcher, which is at once if none has subscribed.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// # futures::executor::block_on(async {
    /// let level = Watch::new("info");
    /// let watcher = level.subscribe();
    /// std::thread::spawn(move || drop(watcher));
    /// level.closed().await;
    /// assert_eq!(level.watcher_count(), 0);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future changes nothing.
    #[track_caller]
    pub fn closed(&self) -> WatchClosed<'_, T> {
        WatchClosed::new(self, Arc::clone(&self.0.unwatched), self.0.wait(Location::caller()))
    }

    fn is_unwatched(&self) -> bool {
        self.watcher_count() == 0
    }

    #[track_caller]
    fn change<R>(&self, f: impl FnOnce(&mut T) -> R, is_change: fn(&R) -> bool) -> R {
        let (result, has_changed) = self.0.with(|value| {
            let result = unwind::catch(|| f(value));
            let has_changed = result.as_ref().map_or(true, is_change);
            if has_changed {
                // Under the lock, so that a reader finds the version of the value that it reads.
                self.0.version.fetch_add(1, Ordering::Release);
            }
            (result, has_changed)
        });
        if has_changed {
            self.0.changed.notify();
        }
        result.unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    }
}

condition_future! {
    /// The future of [`Watch::closed`], and a [`Source`](crate::select::Source).
    WatchClosed waits until Watch<T>: Watch::is_unwatched
}

impl<T> Clone for Watch<T> {
    fn clone(&self) -> Self {
        self.0.watches.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Watch<T> {
    fn drop(&mut self) {
        if self.0.watches.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.changed.notify();
        }
    }
}

impl<T: Default> Default for Watch<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Watch<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T> fmt::Debug for Watch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe("Watch", f)
    }
}
