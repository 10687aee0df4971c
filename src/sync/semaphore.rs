use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::permits::Permits;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::wait_list::{Key, Wakes, locked};
use crate::turn::{self, Refused, Wait, WaitKind};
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
pub struct Semaphore(Arc<Mutex<State>>);

struct State {
    permits: Permits,
    /// Free or taken. It is kept only so that the count of free ones cannot overflow.
    total: usize,
}

impl Semaphore {
    /// Makes a semaphore with this many permits.
    pub fn new(permits: usize) -> Self {
        Self(Arc::new(Mutex::new(State { permits: Permits::new(permits), total: permits })))
    }

    /// Waits for `permits`, and takes them all at once. Asking for none never waits.
    ///
    /// A request for more permits than exist waits for [`add_permits`](Self::add_permits), and holds
    /// up later requests meanwhile.
    ///
    /// ```
    /// use fibrant::sync::Semaphore;
    ///
    /// # futures::executor::block_on(async {
    /// let megabytes = Semaphore::new(64);
    /// let buffer = megabytes.acquire(48).await;
    /// std::thread::spawn(move || drop(buffer));
    /// assert_eq!(megabytes.acquire(32).await.count(), 32);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// If the future is dropped it loses its place in the queue. No permit is lost.
    #[doc(alias("acquire_many", "acquire_owned"))]
    #[inline]
    #[track_caller]
    pub fn acquire(&self, permits: usize) -> Acquire<'_> {
        self.acquire_at(permits, Location::caller())
    }

    #[inline]
    pub(crate) fn acquire_at(&self, count: usize, site: Site) -> Acquire<'_> {
        Acquire { semaphore: self, count, site, place: None, refused: Refused::default() }
    }

    /// Takes `permits` if they are free and nobody is waiting.
    ///
    /// ```
    /// use fibrant::sync::Semaphore;
    ///
    /// let requests = Semaphore::new(1);
    /// let _serving = requests.try_acquire(1).unwrap();
    /// assert!(requests.try_acquire(1).is_none()); // shed the load
    /// ```
    #[inline]
    pub fn try_acquire(&self, permits: usize) -> Option<Permit> {
        let is_taken = self.with(|state, wakes| state.try_take(permits, wakes));
        is_taken.then(|| Permit { semaphore: self.clone(), count: permits })
    }

    /// [`acquire`](Self::acquire) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn acquire_blocking(&self, permits: usize) -> Permit {
        blocking::block_outside_fiber("Semaphore::acquire_blocking", self.acquire(permits))
    }

    /// The number of permits that nobody holds.
    #[doc(alias = "available_permits")]
    pub fn available(&self) -> usize {
        self.with(Permits::available)
    }

    /// Raises the limit by `permits`, for good.
    ///
    /// ```
    /// use fibrant::sync::Semaphore;
    ///
    /// let workers = Semaphore::new(2);
    /// workers.add_permits(3);
    /// assert_eq!(workers.available(), 5);
    /// ```
    ///
    /// # Panics
    ///
    /// If the total would pass `usize::MAX`.
    #[track_caller]
    pub fn add_permits(&self, permits: usize) {
        let added = locked(&self.0, |state, wakes| {
            state.total = state.total.checked_add(permits)?;
            state.permits.release(permits, wakes);
            Some(())
        });
        added.expect("`permits` takes the semaphore's total past `usize::MAX`");
    }

    #[inline]
    fn with<R>(&self, f: impl FnOnce(&mut Permits, &mut Wakes) -> R) -> R {
        locked(&self.0, |state, wakes| f(&mut state.permits, wakes))
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available())
            .field("waiters", &self.with(|permits, _| permits.waiters()))
            .finish()
    }
}

/// Permits of a [`Semaphore`], which go back when this is dropped.
#[doc(alias("SemaphorePermit", "OwnedSemaphorePermit"))]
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

    /// Moves `count` of these permits to a new value, or gives `None` if this holds fewer.
    ///
    /// ```
    /// let semaphore = fibrant::sync::Semaphore::new(3);
    /// let mut permit = semaphore.try_acquire(3).unwrap();
    /// drop(permit.split(2));
    /// assert_eq!((permit.count(), semaphore.available()), (1, 2));
    /// ```
    #[must_use = "the permits that are split off are released when they are dropped"]
    pub fn split(&mut self, count: usize) -> Option<Self> {
        self.count = self.count.checked_sub(count)?;
        Some(Self { semaphore: self.semaphore.clone(), count })
    }

    /// Takes over the permits of `other`.
    ///
    /// ```
    /// let semaphore = fibrant::sync::Semaphore::new(3);
    /// let mut permit = semaphore.try_acquire(1).unwrap();
    /// permit.merge(semaphore.try_acquire(2).unwrap());
    /// assert_eq!(permit.count(), 3);
    /// ```
    ///
    /// # Panics
    ///
    /// If `other` is of another semaphore. Its permits then go back there.
    #[track_caller]
    pub fn merge(&mut self, mut other: Self) {
        assert!(
            Arc::ptr_eq(&self.semaphore.0, &other.semaphore.0),
            "`Permit::merge` was given permits of another semaphore"
        );
        self.count += std::mem::take(&mut other.count);
    }

    /// Lowers the semaphore's limit by these permits, for good, instead of giving them back.
    ///
    /// ```
    /// let semaphore = fibrant::sync::Semaphore::new(3);
    /// semaphore.try_acquire(2).unwrap().forget();
    /// assert_eq!(semaphore.available(), 1);
    /// ```
    pub fn forget(mut self) {
        self.semaphore.0.lock().total -= std::mem::take(&mut self.count);
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.semaphore.with(|permits, wakes| permits.release(self.count, wakes));
    }
}

/// The future of [`Semaphore::acquire`].
///
/// # Cancel safety
///
/// Dropping it gives up its place, and loses no permit.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Acquire<'a> {
    semaphore: &'a Semaphore,
    count: usize,
    site: Site,
    place: Option<Key>,
    refused: Refused,
}

impl Acquire<'_> {
    #[inline]
    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Permits, &*self.semaphore.0, self.site)
    }
}

impl Future for Acquire<'_> {
    type Output = Permit;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Permit> {
        let wait = self.wait();
        let Self { semaphore, count, site, place, refused } = self.get_mut();
        refused.metered_unless(place.is_some(), site, cx, |cx| {
            if semaphore
                .with(|permits, wakes| permits.take_or_wait(*count, place, cx.waker(), wakes))
            {
                return Poll::Ready(Permit { semaphore: semaphore.clone(), count: *count });
            }
            turn::note_wait(wait, cx.waker());
            Poll::Pending
        })
    }
}

impl Drop for Acquire<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.place {
            self.semaphore.with(|permits, wakes| permits.cancel(key, wakes));
            turn::forget_wait(WaitKind::Permits, self.wait().target);
        }
    }
}
