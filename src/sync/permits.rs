//! The fair count behind a semaphore, a mutex and the turn to publish to a hub.
//!
//! It lives under its primitive's lock. Permits go to the waiter at the front, all at once, under
//! the lock that released them. Whenever the lock is free, that waiter wants more than there are.

use std::task::Waker;

use crate::select::queue::{Check, Owner, Queue, Status};
use crate::support::wait_list::{Key, Wakes};

pub(super) struct Permits {
    available: usize,
    /// How many each wants.
    waiters: Queue<usize>,
}

impl Permits {
    pub(super) fn new(available: usize) -> Self {
        Self { available, waiters: Queue::new() }
    }

    pub(super) fn available(&mut self, wakes: &mut Wakes) -> usize {
        self.dismiss_revoked(wakes);
        self.available
    }

    pub(super) fn waiters(&self) -> usize {
        self.waiters.waiters()
    }

    #[inline]
    pub(super) fn try_take(&mut self, count: usize, wakes: &mut Wakes) -> bool {
        self.take_if_first(count) || {
            self.dismiss_revoked(wakes);
            self.take_if_first(count)
        }
    }

    /// Says whether the caller now owns `count` permits. If not, it waits at `place`.
    #[inline]
    pub(super) fn take_or_wait(
        &mut self,
        count: usize,
        place: &mut Option<Key>,
        waker: &Waker,
        wakes: &mut Wakes,
    ) -> bool {
        if Owner::is_current_revoked() {
            self.revoke(*place, wakes);
            return false;
        }
        (place.is_none() && self.take_if_first(count)) || self.wait(count, place, waker, wakes)
    }

    /// Has a caller that cannot use its permits yet wait for them again, ahead of everybody.
    pub(super) fn wait_at_front(&mut self, count: usize, waker: &Waker, wakes: &mut Wakes) -> Key {
        let key = self.waiters.push(Status::Queued, count, waker);
        self.waiters.move_to_front(key);
        // Permits may have been added since the caller took its own.
        self.serve(wakes);
        key
    }

    #[cold]
    pub(super) fn cancel(&mut self, key: Key, wakes: &mut Wakes) {
        let granted = self.granted_to(key);
        let was_first = self.waiters.first(Status::Queued) == Some(key);
        self.waiters.remove(key, wakes);
        // Even with nothing to give back, it may have been holding up smaller requests.
        if granted > 0 || was_first {
            self.release(granted, wakes);
        }
    }

    #[inline]
    pub(super) fn release(&mut self, count: usize, wakes: &mut Wakes) {
        self.available += count;
        if self.waiters.first(Status::Queued).is_some() {
            self.serve(wakes);
        }
    }

    #[inline]
    fn take_if_first(&mut self, count: usize) -> bool {
        let is_first = self.waiters.first(Status::Queued).is_none();
        let is_taken = count == 0 || (count <= self.available && is_first);
        if is_taken {
            self.available -= count;
        }
        is_taken
    }

    #[inline(never)]
    fn wait(
        &mut self,
        count: usize,
        place: &mut Option<Key>,
        waker: &Waker,
        wakes: &mut Wakes,
    ) -> bool {
        if let Some(key) = *place {
            let status = self.waiters.status(key);
            if status == Status::Queued {
                self.waiters.refresh(key, waker, wakes);
                self.dismiss_revoked(wakes);
            } else {
                *place = None;
                self.waiters.remove(key, wakes);
                if status == Status::Granted {
                    return true;
                }
            }
        }
        if place.is_none() && self.try_take(count, wakes) {
            return true;
        }
        let key = *place.get_or_insert_with(|| self.waiters.push(Status::Queued, count, waker));
        while self.waiters.status(key) == Status::Queued {
            let Check::Unpolled(unpolled) =
                self.waiters.check_including(key, self.blocker(), wakes)
            else {
                return false;
            };
            self.take_back(unpolled, wakes);
        }
        // It may also have been revoked since this poll began.
        let is_granted = self.waiters.status(key) == Status::Granted;
        if is_granted {
            *place = None;
            self.waiters.remove(key, wakes);
        }
        is_granted
    }

    /// The waiter that keeps the free permits from those behind it, since it wants more.
    fn blocker(&self) -> Option<Key> {
        self.waiters.first(Status::Queued).filter(|_| self.available > 0)
    }

    fn serve(&mut self, wakes: &mut Wakes) {
        while self.available > 0
            && let Some(key) = self.waiters.next_to_serve(wakes)
        {
            let Some(left) = self.available.checked_sub(self.waiters[key]) else {
                return self.waiters.alert_siblings(key, wakes);
            };
            self.available = left;
            self.waiters.grant(key, wakes);
        }
    }

    #[cold]
    fn revoke(&mut self, place: Option<Key>, wakes: &mut Wakes) {
        let Some(key) = place else { return };
        self.waiters.revoke(key);
        if self.granted_to(key) > 0 || self.blocker() == Some(key) {
            self.take_back(key, wakes);
        }
    }

    fn dismiss_revoked(&mut self, wakes: &mut Wakes) {
        while let Some(key) = self
            .waiters
            .revoked_grant()
            .or_else(|| self.blocker().filter(|&key| self.waiters.is_revoked(key)))
        {
            self.take_back(key, wakes);
        }
    }

    #[cold]
    fn take_back(&mut self, key: Key, wakes: &mut Wakes) {
        let granted = self.granted_to(key);
        self.waiters.dismiss(key, wakes);
        self.release(granted, wakes);
    }

    fn granted_to(&self, key: Key) -> usize {
        if self.waiters.status(key) == Status::Granted { self.waiters[key] } else { 0 }
    }
}
