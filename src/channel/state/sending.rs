//! How sends and reserves get room. They share one queue.
//!
//! A queued send holds its item, and a peer completes it: it never has to be polled, so it cannot
//! hold anybody up. A reserve is granted a slot, which it must collect.

use std::task::Waker;

use super::{Entry, State};
use crate::channel::{SendError, TrySendError};
use crate::select::queue::{Check, Status};
use crate::select::{Caller, Claim};
use crate::support::wait_list::{Key, Wakes};

impl<T> State<T> {
    #[inline(always)]
    pub(in crate::channel) fn try_send(
        &mut self,
        item: T,
        ours: Option<&Claim>,
        wakes: &mut Wakes,
    ) -> Result<(), TrySendError<T>> {
        if self.closed {
            return Err(refusal(item, ours));
        }
        let Some(item) = self.offer(item, ours, wakes) else { return Ok(()) };
        if self.is_full() {
            self.dismiss_revoked_reserves(wakes);
        }
        if self.is_full() || !Claim::take(ours) {
            return Err(TrySendError::Full(item));
        }
        self.buffer.push_back(item);
        self.wake_watchers(wakes);
        Ok(())
    }

    /// Sends whatever the capacity.
    pub(in crate::channel) fn force_send(&mut self, item: T, wakes: &mut Wakes) {
        if let Some(item) = self.offer(item, None, wakes) {
            self.buffer.push_back(item);
            self.wake_watchers(wakes);
        }
    }

    /// Takes the oldest item out of a full buffer, and counts it as missed.
    pub(in crate::channel) fn evict_if_full(&mut self) -> Option<T> {
        if !self.is_full() {
            return None;
        }
        self.cold.get_or_insert_default().missed += 1;
        self.buffer.pop_front()
    }

    /// Queues a send, or without an item a reserve.
    #[inline(never)]
    pub(in crate::channel) fn queue_sender(
        &mut self,
        item: Option<T>,
        ours: Option<&Claim>,
        waker: &Waker,
        wakes: &mut Wakes,
    ) -> Key {
        match item {
            Some(_) => self.wake_watchers(wakes),
            None => self.reserves += 1,
        }
        let key = self.senders.push(Status::Queued, Entry { item, claim: ours.cloned() }, waker);
        self.dismiss_unpolled_reserves(key, wakes);
        key
    }

    /// Polls a send or a reserve, and says whether it has left the queue: with what it wanted, or
    /// else to start again.
    #[inline]
    pub(in crate::channel) fn poll_sender(
        &mut self,
        key: Key,
        caller: Caller<'_>,
        wakes: &mut Wakes,
    ) -> bool {
        if caller.is_revoked() {
            self.senders.revoke(key);
            self.dismiss_revoked_reserves(wakes);
            return false;
        }
        if self.senders.status(key) == Status::Queued
            && let Some(waker) = caller.waker
        {
            self.senders.refresh(key, waker, wakes);
            self.dismiss_revoked_reserves(wakes);
            self.dismiss_unpolled_reserves(key, wakes);
        }
        self.senders.status(key) != Status::Queued
    }

    /// Removes a send, and returns its item unless that was delivered.
    #[inline]
    pub(in crate::channel) fn remove_sender(&mut self, key: Key, wakes: &mut Wakes) -> Option<T> {
        let item = self.senders.remove(key, wakes).item;
        if self.reserves != 0 {
            // In a rendezvous channel it may have kept a reserve from the free slot.
            self.admit_senders(wakes);
        }
        item
    }

    pub(in crate::channel) fn try_reserve(
        &mut self,
        ours: Option<&Claim>,
        wakes: &mut Wakes,
    ) -> Result<(), TrySendError<()>> {
        if self.closed {
            return Err(refusal((), ours));
        }
        self.dismiss_revoked_reserves(wakes);
        self.admit_senders(wakes);
        if self.has_free_slot() && self.senders.first(Status::Queued).is_none() && Claim::take(ours)
        {
            self.reserved += 1;
            return Ok(());
        }
        Err(TrySendError::Full(()))
    }

    /// Reserves a slot, or else waits at `place` if the caller waits.
    pub(in crate::channel) fn reserve(
        &mut self,
        place: &mut Option<Key>,
        caller: Caller<'_>,
        wakes: &mut Wakes,
    ) -> Option<Result<(), SendError<()>>> {
        if let Some(key) = *place {
            if !self.poll_sender(key, caller, wakes) {
                return None;
            }
            *place = None;
            if self.remove_reserve(key, wakes) {
                return Some(Ok(()));
            }
        }
        if caller.is_revoked() {
            return None;
        }
        match self.try_reserve(caller.claim, wakes) {
            Ok(()) => Some(Ok(())),
            Err(TrySendError::Closed(())) => Some(Err(SendError(()))),
            Err(TrySendError::Full(())) => {
                *place = Some(self.queue_sender(None, caller.claim, caller.waker?, wakes));
                None
            }
        }
    }

    pub(in crate::channel) fn cancel_reserve(&mut self, key: Key, wakes: &mut Wakes) {
        if self.remove_reserve(key, wakes) {
            self.release_slot(wakes);
        }
    }

    /// Sends through a slot. With no receiver left, it returns the item to drop.
    pub(in crate::channel) fn fill_slot(&mut self, item: T, wakes: &mut Wakes) -> Option<T> {
        let mut item = Some(item);
        if let Some(item) = item.take_if(|_| self.has_receivers) {
            self.force_send(item, wakes);
        }
        // Second, so that nobody else gets the room, and receivers see the item before the end.
        self.release_slot(wakes);
        item
    }

    pub(in crate::channel) fn release_slot(&mut self, wakes: &mut Wakes) {
        self.reserved -= 1;
        if self.closed {
            self.announce_end(wakes);
        } else {
            self.admit_senders(wakes);
        }
    }

    /// Takes the item of the first queued send that `accept` likes.
    #[inline]
    pub(super) fn take_from_sender(
        &mut self,
        ours: Option<&Claim>,
        mut accept: impl FnMut(&T) -> bool,
        wakes: &mut Wakes,
    ) -> Option<T> {
        if self.senders.len() == self.reserves {
            return None;
        }
        let sender = self.senders.pair(ours, |item| item.is_some_and(&mut accept), wakes);
        let item = sender.and_then(|sender| self.senders.dismiss(sender, wakes).item.take());
        if self.reserves != 0 {
            self.admit_senders(wakes);
        }
        item
    }

    /// Gives the place of an item that has just left the buffer to whoever waits for it.
    #[inline]
    pub(super) fn offer_room(&mut self, wakes: &mut Wakes) {
        if self.senders.first(Status::Queued).is_some() {
            self.admit_senders(wakes);
        } else if self.cold.is_some()
            && !self.is_full()
            && let Some(cold) = &mut self.cold
        {
            wakes.push(cold.on_room.take());
        }
    }

    /// Has every send and reserve start again, and so find the channel closed.
    pub(super) fn turn_senders_away(&mut self, wakes: &mut Wakes) {
        if let Some(senders) = self.senders.get_mut() {
            senders.dismiss_all(Status::Queued, wakes);
        }
        // Receivers would wait for these slots, whose futures may never be polled again.
        while let Some(key) = self.senders.first(Status::Granted) {
            self.take_back_slot(key, wakes);
        }
    }

    #[inline]
    pub(super) fn dismiss_revoked_reserves(&mut self, wakes: &mut Wakes) {
        while self.reserves != 0
            && let Some(key) = self.senders.revoked_grant()
        {
            self.take_back_slot(key, wakes);
        }
    }

    #[inline]
    fn dismiss_unpolled_reserves(&mut self, key: Key, wakes: &mut Wakes) {
        while self.reserves != 0
            && self.senders.status(key) == Status::Queued
            && let Check::Unpolled(unpolled) = self.senders.check(key, wakes)
        {
            self.take_back_slot(unpolled, wakes);
        }
    }

    #[cold]
    fn take_back_slot(&mut self, key: Key, wakes: &mut Wakes) {
        Claim::void(self.senders.dismiss(key, wakes).claim.as_ref());
        self.release_slot(wakes);
    }

    /// Says whether it had been granted a slot.
    fn remove_reserve(&mut self, key: Key, wakes: &mut Wakes) -> bool {
        let is_granted = self.senders.status(key) == Status::Granted;
        self.senders.remove(key, wakes);
        self.reserves -= 1;
        is_granted
    }

    /// A rendezvous channel has one slot. To wait for a receiver instead could be to wait for ever,
    /// since a stream never joins the queue.
    #[inline]
    fn has_free_slot(&self) -> bool {
        self.buffer.len() + self.reserved < self.capacity.max(1)
    }

    #[inline(never)]
    fn admit_senders(&mut self, wakes: &mut Wakes) {
        while self.has_free_slot()
            && let Some(key) = self.senders.next_to_serve(wakes)
            && !(self.senders[key].item.is_some() && self.is_full())
        {
            if !Claim::take(self.senders[key].claim.as_ref()) {
                self.senders.dequeue(key);
            } else if let Some(item) = self.senders[key].item.take() {
                self.buffer.push_back(item);
                self.senders.dismiss(key, wakes);
            } else {
                self.reserved += 1;
                self.senders.grant(key, wakes);
            }
        }
    }
}

/// The answer of a closed channel. A select that is decided already must not see it as ready.
fn refusal<T>(item: T, ours: Option<&Claim>) -> TrySendError<T> {
    if Claim::take(ours) { TrySendError::Closed(item) } else { TrySendError::Full(item) }
}
