//! The fair count behind a semaphore.
//!
//! Permits go to the waiter at the front, all at once, under the lock that released them. Whenever
//! the lock is free, that waiter wants more than there are.

use std::task::Waker;

use crate::support::shim::Mutex;
use crate::support::wait_list::{Key, ONLY, WaitList, Wakes, locked};

pub(super) struct Permits(Mutex<State>);

struct State {
    available: usize,
    total: usize,
    /// How many each wants. One that has left the queue owns that many.
    waiters: WaitList<usize>,
}

/// A request that could never be met, with the number of permits that exist.
pub(super) struct TooMany(pub(super) usize);

impl Permits {
    pub(super) fn new(total: usize) -> Self {
        Self(Mutex::new(State { available: total, total, waiters: WaitList::new() }))
    }

    pub(super) fn available(&self) -> usize {
        self.0.lock().available
    }

    pub(super) fn waiters(&self) -> usize {
        self.0.lock().waiters.len()
    }

    #[inline]
    pub(super) fn try_take(&self, count: usize) -> bool {
        self.0.lock().try_take(count)
    }

    /// Says whether the caller now owns `count` permits. If not, it waits at `place`.
    #[inline]
    pub(super) fn take_or_wait(
        &self,
        count: usize,
        place: &mut Option<Key>,
        waker: &Waker,
    ) -> Result<bool, TooMany> {
        locked(&self.0, |state, wakes| {
            match *place {
                None if state.try_take(count) => {}
                None if count > state.total => return Err(TooMany(state.total)),
                None => *place = Some(state.waiters.push(ONLY, count, waker)),
                Some(key) if state.waiters.is_queued(key) => {
                    state.waiters.set_waker(key, waker, wakes);
                }
                Some(key) => {
                    state.waiters.remove(key, wakes);
                    *place = None;
                }
            }
            Ok(place.is_none())
        })
    }

    #[cold]
    pub(super) fn cancel(&self, key: Key) {
        locked(&self.0, |state, wakes| {
            let was_served = !state.waiters.is_queued(key);
            let count = state.waiters.remove(key, wakes);
            // Even with nothing to give back, it may have been holding up smaller requests.
            state.release(if was_served { count } else { 0 }, wakes);
        });
    }

    #[inline]
    pub(super) fn release(&self, count: usize) {
        locked(&self.0, |state, wakes| state.release(count, wakes));
    }

    /// Makes `count` new permits, unless the total would overflow.
    pub(super) fn add(&self, count: usize) -> Option<()> {
        locked(&self.0, |state, wakes| {
            state.total = state.total.checked_add(count)?;
            state.release(count, wakes);
            Some(())
        })
    }
}

impl State {
    #[inline]
    fn try_take(&mut self, count: usize) -> bool {
        let granted = count == 0 || (count <= self.available && self.waiters.front(ONLY).is_none());
        if granted {
            self.available -= count;
        }
        granted
    }

    #[inline]
    fn release(&mut self, count: usize, wakes: &mut Wakes) {
        self.available += count;
        while let Some(key) = self.waiters.front(ONLY)
            && self.waiters[key] <= self.available
        {
            self.available -= *self.waiters.serve(key, wakes);
        }
    }
}
