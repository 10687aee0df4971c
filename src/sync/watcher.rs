//! The reading side of a watch.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};

use super::watch::Shared;
use crate::select::{Attempt, Source};
use crate::support::shim::atomic::Ordering;
use crate::support::site::Site;
use crate::wait::{Condition, ConditionWait, blocking};

/// Follows a [`Watch`](super::Watch), and remembers which value it saw last. A clone remembers the
/// same, and then goes its own way.
///
/// It is a [`Stream`] and a [`Source`] of what [`changed`](Self::changed) gives. To begin with the
/// present value, call [`mark_changed`](Self::mark_changed) first.
#[doc(alias = "WatchStream")]
pub struct Watcher<T> {
    shared: Arc<Shared<T>>,
    /// The version that it saw last. No value has version zero.
    seen: u64,
    waiter: ConditionWait<Arc<Condition>>,
    ended: bool,
}

impl<T> Watcher<T> {
    pub(super) fn new(shared: &Arc<Shared<T>>, seen: u64) -> Self {
        shared.watchers.fetch_add(1, Ordering::Relaxed);
        let waiter = ConditionWait::new(Arc::clone(&shared.changed));
        Self { shared: Arc::clone(shared), seen, waiter, ended: false }
    }

    /// Calls `f` with the value, as [`Watch::with`](super::Watch::with) does. It does not count as
    /// seen.
    #[doc(alias = "borrow")]
    #[track_caller]
    pub fn with<R>(&self, f: impl FnOnce(&T) -> R) -> R {
        self.shared.with(|value| f(value))
    }

    /// Whether there is a value that this watcher has not seen.
    pub fn has_changed(&self) -> bool {
        self.shared.version() != self.seen
    }

    /// Counts the present value as not seen.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// # futures::executor::block_on(async {
    /// let level = Watch::new("info");
    /// let mut watcher = level.subscribe();
    /// watcher.mark_changed();
    /// assert_eq!(watcher.changed().await, Some("info"));
    /// # });
    /// ```
    pub fn mark_changed(&mut self) {
        (self.seen, self.ended) = (0, false);
    }

    /// Counts the present value as seen.
    #[doc(alias = "mark_unchanged")]
    pub fn mark_seen(&mut self) {
        self.seen = self.shared.version();
    }

    /// Whether every `Watch` is gone. The last value can still be read.
    pub fn is_closed(&self) -> bool {
        self.shared.is_closed()
    }

    /// Whether both follow one value.
    pub fn same_watch(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

impl<T: Clone> Watcher<T> {
    /// A copy of the value. It does not count as seen.
    #[track_caller]
    pub fn get(&self) -> T {
        self.with(T::clone)
    }

    /// A copy of the value, which now counts as seen.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// let level = Watch::new("info");
    /// let mut watcher = level.subscribe();
    /// level.set("debug");
    /// assert_eq!(watcher.latest(), "debug");
    /// assert!(!watcher.has_changed());
    /// ```
    #[doc(alias = "borrow_and_update")]
    #[track_caller]
    pub fn latest(&mut self) -> T {
        let (value, version) = self.shared.with(|value| (value.clone(), self.shared.version()));
        self.seen = version;
        value
    }

    /// Waits for a value that this watcher has not seen, and gives a copy.
    ///
    /// `None` means that every `Watch` is gone, and that the last value has been seen.
    ///
    /// ```
    /// use fibrant::sync::Watch;
    ///
    /// # futures::executor::block_on(async {
    /// let level = Watch::new("info");
    /// let mut watcher = level.subscribe();
    /// std::thread::spawn(move || level.set("debug"));
    /// assert_eq!(watcher.changed().await, Some("debug"));
    /// assert_eq!(watcher.changed().await, None);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// A value counts as seen only when it is returned, so dropping the future loses nothing.
    #[track_caller]
    pub fn changed(&mut self) -> Changed<'_, T> {
        Changed { watcher: self, site: Location::caller() }
    }

    /// The value, if this watcher has not seen it. It then counts as seen.
    #[track_caller]
    pub fn try_changed(&mut self) -> Option<T> {
        if self.has_changed() { Some(self.latest()) } else { None }
    }

    /// [`changed`](Self::changed) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn changed_blocking(&mut self) -> Option<T> {
        blocking::block_outside_fiber("Watcher::changed_blocking", self.changed())
    }

    /// Waits for a value for which `accept` returns `true`, beginning with the present one, seen or
    /// not.
    ///
    /// `None` means that every `Watch` is gone, and that `accept` refused the last value.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let ready = fibrant::sync::Watch::new(0);
    /// let mut watcher = ready.subscribe();
    /// std::thread::spawn(move || (1..=3).for_each(|count| ready.set(count)));
    /// assert_eq!(watcher.wait_for(|&count| count == 3).await, Some(3));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no value that `accept` would have accepted.
    #[track_caller]
    pub fn wait_for(
        &mut self,
        mut accept: impl FnMut(&T) -> bool,
    ) -> impl Future<Output = Option<T>> {
        let site = Location::caller();
        async move {
            self.mark_changed();
            loop {
                let value = Changed { watcher: &mut *self, site }.await?;
                if accept(&value) {
                    return Some(value);
                }
            }
        }
    }

    fn poll_changed(&mut self, site: Site, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Self { shared, seen, waiter, .. } = self;
        ready!(waiter.poll(shared.wait(site), cx, || is_ready(shared, *seen).then_some(())));
        Poll::Ready(self.conclude())
    }

    fn attempt_at(&mut self, site: Site, attempt: &mut Attempt<'_>) -> Option<Option<T>> {
        let Self { shared, seen, waiter, .. } = self;
        let has_won = attempt.commit_when(waiter, shared.wait(site), || is_ready(shared, *seen));
        has_won.then(|| self.conclude())
    }

    /// The version is read again here, since a last change may have come just before the close.
    fn conclude(&mut self) -> Option<T> {
        let value = self.try_changed();
        self.ended = value.is_none();
        value
    }
}

fn is_ready<T>(shared: &Shared<T>, seen: u64) -> bool {
    shared.version() != seen || shared.is_closed()
}

impl<T: Clone> Stream for Watcher<T> {
    type Item = T;

    #[track_caller]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.get_mut().poll_changed(Location::caller(), cx)
    }
}

impl<T: Clone> FusedStream for Watcher<T> {
    fn is_terminated(&self) -> bool {
        self.ended
    }
}

impl<T: Clone> Source for Watcher<T> {
    type Output = Option<T>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Option<T>> {
        self.attempt_at(attempt.site(), attempt)
    }

    fn withdraw(&mut self) {
        self.waiter.withdraw();
    }
}

impl<T> Clone for Watcher<T> {
    fn clone(&self) -> Self {
        Self::new(&self.shared, self.seen)
    }
}

impl<T> Drop for Watcher<T> {
    fn drop(&mut self) {
        if self.shared.watchers.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.shared.unwatched.notify();
        }
    }
}

impl<T> fmt::Debug for Watcher<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.describe("Watcher", f)
    }
}

/// The future of [`Watcher::changed`], and a [`Source`].
#[must_use = "futures do nothing unless they are awaited"]
pub struct Changed<'a, T> {
    watcher: &'a mut Watcher<T>,
    site: Site,
}

impl<T: Clone> Future for Changed<'_, T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Self { watcher, site } = self.get_mut();
        watcher.poll_changed(site, cx)
    }
}

impl<T: Clone> Source for Changed<'_, T> {
    type Output = Option<T>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Option<T>> {
        self.watcher.attempt_at(self.site, attempt)
    }

    fn withdraw(&mut self) {
        self.watcher.waiter.withdraw();
    }
}

impl<T> Drop for Changed<'_, T> {
    fn drop(&mut self) {
        self.watcher.waiter.withdraw();
    }
}

impl<T> fmt::Debug for Changed<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.watcher.shared.describe("Changed", f)
    }
}
