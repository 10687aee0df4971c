//! The value itself is the lock: it is in the mutex, in a guard, or on its way to the next waiter.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::support::shim;
use crate::support::site::Site;
use crate::support::wait_list::{Key, ONLY, WaitList, locked};
use crate::turn::{self, Holder, Wait, WaitKind};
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
    waiters: WaitList<Option<Box<T>>>,
}

impl<T> Mutex<T> {
    /// Makes a mutex that is not locked.
    pub fn new(value: T) -> Self {
        let state = State { value: Some(Box::new(value)), waiters: WaitList::new() };
        Self { state: shim::Mutex::new(state), holder: Arc::default() }
    }

    /// Waits for the lock.
    #[track_caller]
    pub fn lock(&self) -> Lock<'_, T> {
        Lock { mutex: self, site: Location::caller(), place: None }
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let value = self.state.lock().value.take()?;
        Some(self.guard(value))
    }

    /// [`lock`](Self::lock) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber.
    #[track_caller]
    pub fn lock_blocking(&self) -> MutexGuard<'_, T> {
        blocking::block_outside_fiber("Mutex::lock_blocking", self.lock())
    }

    /// Waits for the lock, and gives a guard that borrows nothing.
    ///
    /// Such a guard may move to another fiber, so dumps do not say who holds it.
    #[track_caller]
    pub fn lock_owned(self: &Arc<Self>) -> impl Future<Output = OwnedMutexGuard<T>> + use<T> {
        let (mutex, site) = (Arc::clone(self), Location::caller());
        async move {
            let mut lock = Lock { mutex: &mutex, site, place: None };
            let value = std::future::poll_fn(move |cx| lock.poll_value(cx)).await;
            OwnedMutexGuard { mutex, value: Some(value) }
        }
    }

    /// [`try_lock`](Self::try_lock) with a guard that borrows nothing.
    pub fn try_lock_owned(self: &Arc<Self>) -> Option<OwnedMutexGuard<T>> {
        let value = self.state.lock().value.take()?;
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

    fn guard(&self, value: Box<T>) -> MutexGuard<'_, T> {
        self.holder.set(turn::current_fiber());
        MutexGuard { mutex: self, value: Some(value) }
    }

    fn release(&self, value: Option<Box<T>>) {
        self.holder.set(0);
        locked(&self.state, |state, wakes| match state.waiters.front(ONLY) {
            Some(next) => *state.waiters.serve(next, wakes) = value,
            None => state.value = value,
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
        let (locked, waiters) =
            locked(&self.state, |state, _| (state.value.is_none(), state.waiters.len()));
        f.debug_struct("Mutex").field("locked", &locked).field("waiters", &waiters).finish()
    }
}

/// The future of [`Mutex::lock`]. Dropping it gives up its place.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Lock<'a, T> {
    mutex: &'a Mutex<T>,
    site: Site,
    place: Option<Key>,
}

impl<T> Lock<'_, T> {
    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Lock, self.mutex, self.site)
    }

    fn poll_value(&mut self, cx: &mut Context<'_>) -> Poll<Box<T>> {
        turn::metered_unless(self.place.is_some(), self.site, cx, |cx| {
            let value = locked(&self.mutex.state, |state, wakes| match self.place {
                None => state.value.take().or_else(|| {
                    self.place = Some(state.waiters.push(ONLY, None, cx.waker()));
                    None
                }),
                Some(key) if state.waiters.is_queued(key) => {
                    state.waiters.set_waker(key, cx.waker(), wakes);
                    None
                }
                Some(key) => {
                    self.place = None;
                    state.waiters.remove(key, wakes)
                }
            });
            if value.is_none() {
                turn::note_lock_wait(self.wait(), &self.mutex.holder, cx.waker());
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
        let handed = locked(&self.mutex.state, |state, wakes| state.waiters.remove(key, wakes));
        if handed.is_some() {
            self.mutex.release(handed);
        }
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
