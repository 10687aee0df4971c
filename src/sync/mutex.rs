//! A mutex is one permit. Whoever takes it takes the value along, and so a guard needs no lock.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::permits::Permits;
use crate::support::shim;
use crate::support::site::Site;
use crate::support::wait_list::{Key, locked};
use crate::turn::{self, Holder, Refused, Wait, WaitKind};
use crate::wait::blocking;

const LEAKED: &str = "a guard of this mutex was leaked, and the value with it";
const HELD: &str = "a guard has the value until it is dropped";

/// A fair lock that can be held across an `.await`.
///
/// It is not reentrant, and a panic does not poison it. If the lock is never held across a wait,
/// a [`Ref`](super::Ref) is cheaper.
///
/// ```
/// # futures::executor::block_on(async {
/// let log = fibrant::sync::Mutex::new(Vec::new());
/// let mut guard = log.lock().await;
/// fibrant::yield_now().await;
/// guard.push("still ours");
/// assert!(log.try_lock().is_none());
/// # });
/// ```
pub struct Mutex<T> {
    state: shim::Mutex<State<T>>,
    holder: Arc<Holder>,
}

struct State<T> {
    value: Option<Box<T>>,
    permit: Permits,
}

impl<T> Mutex<T> {
    /// Makes a mutex that is not locked.
    pub fn new(value: T) -> Self {
        let state = State { value: Some(Box::new(value)), permit: Permits::new(1) };
        Self { state: shim::Mutex::new(state), holder: Arc::default() }
    }

    /// Waits for the lock.
    ///
    /// ```
    /// use fibrant::{sync::Mutex, yield_now};
    ///
    /// # futures::executor::block_on(async {
    /// let total = Mutex::new(0);
    /// let add = async |n| {
    ///     let mut total = total.lock().await;
    ///     yield_now().await;
    ///     *total += n;
    /// };
    /// futures::join!(add(1), add(2));
    /// assert_eq!(total.into_inner(), 3);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// If the future is dropped it loses its place in the queue, and nothing else.
    #[track_caller]
    pub fn lock(&self) -> Lock<'_, T> {
        Lock::new(self, Location::caller())
    }

    /// Takes the lock if it is free.
    ///
    /// ```
    /// use fibrant::sync::Mutex;
    ///
    /// let mutex = Mutex::new(7);
    /// let guard = mutex.try_lock().unwrap();
    /// assert!(mutex.try_lock().is_none());
    /// drop(guard);
    /// assert_eq!(*mutex.try_lock().unwrap(), 7);
    /// ```
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let value = self.try_take()?;
        Some(self.guard(value))
    }

    /// [`lock`](Self::lock) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[doc(alias = "blocking_lock")]
    #[track_caller]
    pub fn lock_blocking(&self) -> MutexGuard<'_, T> {
        blocking::block_outside_fiber("Mutex::lock_blocking", self.lock())
    }

    /// Waits for the lock, and gives a guard that borrows nothing.
    ///
    /// Such a guard may move to another fiber, so dumps do not say who holds it.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use fibrant::sync::Mutex;
    ///
    /// # futures::executor::block_on(async {
    /// let total = Arc::new(Mutex::new(0));
    /// let mut guard = total.lock_owned().await;
    /// std::thread::spawn(move || *guard += 1);
    /// assert_eq!(*total.lock().await, 1);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// As for [`lock`](Self::lock).
    #[track_caller]
    pub fn lock_owned(self: &Arc<Self>) -> impl Future<Output = OwnedMutexGuard<T>> + use<T> {
        let (mutex, site) = (Arc::clone(self), Location::caller());
        async move {
            let mut lock = Lock::new(&mutex, site);
            let value = std::future::poll_fn(move |cx| lock.poll_value(cx)).await;
            OwnedMutexGuard { mutex, value: Some(value) }
        }
    }

    /// [`try_lock`](Self::try_lock) with a guard that borrows nothing.
    pub fn try_lock_owned(self: &Arc<Self>) -> Option<OwnedMutexGuard<T>> {
        let value = self.try_take()?;
        Some(OwnedMutexGuard { mutex: Arc::clone(self), value: Some(value) })
    }

    /// The value, without locking.
    ///
    /// # Panics
    ///
    /// If a guard was leaked.
    pub fn get_mut(&mut self) -> &mut T {
        self.state.get_mut().value.as_mut().expect(LEAKED)
    }

    /// Takes the value out.
    ///
    /// # Panics
    ///
    /// If a guard was leaked.
    pub fn into_inner(mut self) -> T {
        *self.state.get_mut().value.take().expect(LEAKED)
    }

    fn try_take(&self) -> Option<Box<T>> {
        locked(
            &self.state,
            |state, wakes| {
                if state.permit.try_take(1, wakes) { state.value.take() } else { None }
            },
        )
    }

    fn guard(&self, value: Box<T>) -> MutexGuard<'_, T> {
        self.holder.set(turn::current_fiber());
        MutexGuard { mutex: self, value: Some(value) }
    }

    fn release(&self, value: Option<Box<T>>) {
        self.holder.set(0);
        locked(&self.state, |state, wakes| {
            state.value = value;
            state.permit.release(1, wakes);
        });
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (locked, waiters) = locked(&self.state, |state, wakes| {
            (state.permit.available(wakes) == 0, state.permit.waiters())
        });
        f.debug_struct("Mutex").field("locked", &locked).field("waiters", &waiters).finish()
    }
}

/// The future of [`Mutex::lock`].
///
/// # Cancel safety
///
/// Dropping it gives up its place. If it had been given the lock, that goes to the next waiter.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Lock<'a, T> {
    mutex: &'a Mutex<T>,
    site: Site,
    place: Option<Key>,
    refused: Refused,
}

impl<'a, T> Lock<'a, T> {
    fn new(mutex: &'a Mutex<T>, site: Site) -> Self {
        Self { mutex, site, place: None, refused: Refused::default() }
    }

    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Lock, self.mutex, self.site)
    }

    fn poll_value(&mut self, cx: &mut Context<'_>) -> Poll<Box<T>> {
        let wait = self.wait();
        let Self { mutex, site, place, refused } = self;
        refused.metered_unless(place.is_some(), site, cx, |cx| {
            let value = locked(&mutex.state, |state, wakes| {
                let is_ours = state.permit.take_or_wait(1, place, cx.waker(), wakes);
                if is_ours { state.value.take() } else { None }
            });
            if value.is_none() {
                turn::note_lock_wait(wait, &mutex.holder, cx.waker());
            }
            value.map_or(Poll::Pending, Poll::Ready)
        })
    }
}

impl<'a, T> Future for Lock<'a, T> {
    type Output = MutexGuard<'a, T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_value(cx).map(|value| self.mutex.guard(value))
    }
}

impl<T> Drop for Lock<'_, T> {
    fn drop(&mut self) {
        let Some(key) = self.place else { return };
        locked(&self.mutex.state, |state, wakes| state.permit.cancel(key, wakes));
        turn::forget_wait(WaitKind::Lock, self.wait().target);
    }
}

/// Access to the value of a [`Mutex`], which is unlocked when this is dropped.
#[must_use = "dropping it unlocks the mutex"]
pub struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    value: Option<Box<T>>,
}

/// A [`MutexGuard`] that keeps its mutex alive.
#[must_use = "dropping it unlocks the mutex"]
pub struct OwnedMutexGuard<T> {
    mutex: Arc<Mutex<T>>,
    value: Option<Box<T>>,
}

macro_rules! guard_traits {
    ($guard:ty) => {
        impl<T> Deref for $guard {
            type Target = T;

            fn deref(&self) -> &T {
                self.value.as_ref().expect(HELD)
            }
        }

        impl<T> DerefMut for $guard {
            fn deref_mut(&mut self) -> &mut T {
                self.value.as_mut().expect(HELD)
            }
        }

        impl<T> Drop for $guard {
            fn drop(&mut self) {
                self.mutex.release(self.value.take());
            }
        }

        impl<T: fmt::Debug> fmt::Debug for $guard {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

guard_traits!(MutexGuard<'_, T>);
guard_traits!(OwnedMutexGuard<T>);
