use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::permits::{Permits, TooMany};
use crate::support::site::Site;
use crate::support::wait_list::Key;
use crate::turn::{self, Wait, WaitKind};
use crate::wait::blocking;

/// A limit on how much may go on at once. Clones share their permits.
///
/// It is fair: a request waits behind every earlier one, even if it is smaller.
///
/// ```
/// # futures::executor::block_on(async {
/// let connections = fibrant::sync::Semaphore::new(3);
/// let permit = connections.acquire(2).await;
/// assert!(connections.try_acquire(2).is_none());
/// drop(permit);
/// assert_eq!(connections.available(), 3);
/// # });
/// ```
#[derive(Clone)]
pub struct Semaphore(Arc<Permits>);

impl Semaphore {
    /// Makes a semaphore with this many permits.
    pub fn new(permits: usize) -> Self {
        Self(Arc::new(Permits::new(permits)))
    }

    /// Waits for `permits`, and takes them all at once. Asking for none never waits.
    ///
    /// # Panics
    ///
    /// The future panics if the semaphore has fewer than `permits` in all, free or taken. Such a
    /// request would hold up every later one for good.
    #[inline]
    #[track_caller]
    pub fn acquire(&self, permits: usize) -> Acquire<'_> {
        self.acquire_at(permits, Location::caller())
    }

    #[inline]
    pub(crate) fn acquire_at(&self, count: usize, site: Site) -> Acquire<'_> {
        Acquire { semaphore: self, count, site, place: None }
    }

    /// Takes `permits` if they are free and nobody is waiting.
    #[inline]
    pub fn try_acquire(&self, permits: usize) -> Option<Permit> {
        self.0.try_take(permits).then(|| Permit { semaphore: self.clone(), count: permits })
    }

    /// [`acquire`](Self::acquire) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, and where `acquire` does.
    #[track_caller]
    pub fn acquire_blocking(&self, permits: usize) -> Permit {
        blocking::block_outside_fiber("Semaphore::acquire_blocking", self.acquire(permits))
    }

    /// The number of permits that nobody holds.
    pub fn available(&self) -> usize {
        self.0.available()
    }

    /// Raises the limit by `permits`, for good.
    ///
    /// # Panics
    ///
    /// If the total would pass `usize::MAX`.
    #[track_caller]
    pub fn add_permits(&self, permits: usize) {
        self.0.add(permits).expect("`permits` takes the semaphore's total past `usize::MAX`");
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available())
            .field("waiters", &self.0.waiters())
            .finish()
    }
}

/// Permits of a [`Semaphore`], which go back when this is dropped.
#[derive(Debug)]
#[must_use = "dropping it gives the permits back"]
pub struct Permit {
    semaphore: Semaphore,
    count: usize,
}

impl Permit {
    /// How many permits this holds.
    pub fn count(&self) -> usize {
        self.count
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.semaphore.0.release(self.count);
    }
}

/// The future of [`Semaphore::acquire`]. Dropping it gives up its place, and loses no permit.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Acquire<'a> {
    semaphore: &'a Semaphore,
    count: usize,
    site: Site,
    place: Option<Key>,
}

impl Acquire<'_> {
    #[inline]
    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Permits, &*self.semaphore.0, self.site)
    }

    /// Polls on behalf of a primitive that has its own name for the `wait`.
    #[inline]
    pub(super) fn poll_as(&mut self, wait: Wait, cx: &mut Context<'_>) -> Poll<Permit> {
        let Self { semaphore, count, site, .. } = *self;
        turn::metered_unless(self.place.is_some(), self.site, cx, |cx| {
            match semaphore.0.take_or_wait(count, &mut self.place, cx.waker()) {
                Ok(true) => Poll::Ready(Permit { semaphore: semaphore.clone(), count }),
                Ok(false) => {
                    turn::note_wait(wait, cx.waker());
                    Poll::Pending
                }
                Err(TooMany(total)) => panic!(
                    "the acquire at {site} would wait for ever: `permits` is {count}, \
                 and the semaphore has {total} in all"
                ),
            }
        })
    }
}

impl Future for Acquire<'_> {
    type Output = Permit;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Permit> {
        let wait = self.wait();
        self.poll_as(wait, cx)
    }
}

impl Drop for Acquire<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.place {
            self.semaphore.0.cancel(key);
            turn::forget_wait(WaitKind::Permits, self.wait().target);
        }
    }
}
