//! How items reach receivers, and come back from those that do not collect them.
//!
//! A step gives `None` if it is not ready, and `Some(None)` if no item will ever come.

use std::task::Waker;

use super::{Entry, State};
use crate::channel::TryRecvError;
use crate::select::queue::{Check, Owner, Status};
use crate::select::{Caller, Claim};
use crate::support::wait_list::{Key, Wakes};

impl<T> State<T> {
    #[inline]
    pub(in crate::channel) fn try_recv(&mut self, wakes: &mut Wakes) -> Result<T, TryRecvError> {
        self.dismiss_revoked_receivers(wakes);
        self.take(None, |_| true, wakes)
    }

    /// The first step of a plain receive, where that is simple. `Err` says whether it may wait at
    /// the head.
    #[inline]
    pub(in crate::channel) fn receive_at_once(
        &mut self,
        wakes: &mut Wakes,
    ) -> Result<Option<T>, bool> {
        if self.handed != 0 || Owner::is_current_revoked() {
            return Err(false);
        }
        settled(self.take(None, |_| true, wakes)).ok_or(true)
    }

    /// Receives, or else waits at `place` if the caller waits.
    #[inline(never)]
    pub(in crate::channel) fn receive(
        &mut self,
        place: &mut Option<Key>,
        caller: Caller<'_>,
        wakes: &mut Wakes,
    ) -> Option<Option<T>> {
        self.begin_step(*place, caller, wakes)?;
        if let Some(key) = place.take_if(|key| self.receivers.status(*key) == Status::Out) {
            self.receivers.remove(key, wakes);
        }
        let key = match *place {
            Some(key) => key,
            None if self.has_older_item_for(caller) => {
                // It may yet have to take that item instead, so what it finds is only granted to it.
                let key = self.add_receiver(Status::Queued, caller.claim, caller.waker?);
                if let Ok(item) = self.take(caller.claim, |_| true, wakes) {
                    self.grant_item(key, item, wakes);
                }
                *place.insert(key)
            }
            None => {
                return settled(self.take(caller.claim, |_| true, wakes)).or_else(|| {
                    *place = Some(self.add_receiver(Status::Queued, caller.claim, caller.waker?));
                    None
                });
            }
        };
        loop {
            match self.receivers.check(key, wakes) {
                Check::Clear => break,
                Check::Undecided => return None,
                Check::Unpolled(unpolled) => self.take_back_item(unpolled, wakes),
            }
        }
        if self.receivers[key].item.is_none() && !(self.has_ended() && Claim::take(caller.claim)) {
            return None;
        }
        *place = None;
        Some(self.receivers.remove(key, wakes).item.inspect(|_| self.end_handover(wakes)))
    }

    /// Receives an item that `accept` likes, or else watches from `place` if the caller waits.
    #[inline]
    pub(in crate::channel) fn watch(
        &mut self,
        place: &mut Option<Key>,
        caller: Caller<'_>,
        accept: impl FnMut(&T) -> bool,
        wakes: &mut Wakes,
    ) -> Option<Option<T>> {
        self.begin_step(*place, caller, wakes)?;
        while self.has_older_item_for(caller) {
            let key = self.keep_watching(place, caller.waker?);
            match self.receivers.check(key, wakes) {
                Check::Clear => break,
                Check::Undecided => return None,
                Check::Unpolled(unpolled) => self.take_back_item(unpolled, wakes),
            }
        }
        let Some(received) = settled(self.take(caller.claim, accept, wakes)) else {
            self.keep_watching(place, caller.waker?);
            return None;
        };
        if let Some(key) = place.take() {
            self.receivers.remove(key, wakes);
        }
        Some(received)
    }

    /// Removes a receiver or a watcher. An item that it was granted goes to whoever is next.
    pub(in crate::channel) fn cancel_receiver(&mut self, key: Key, wakes: &mut Wakes) {
        let item = self.free_item(key);
        self.receivers.remove(key, wakes);
        if let Some(item) = item {
            self.pass_on(item, wakes);
        }
    }

    /// Hands `item` to the first receiver, or gives it back.
    #[inline(always)]
    pub(super) fn offer(&mut self, item: T, ours: Option<&Claim>, wakes: &mut Wakes) -> Option<T> {
        if self.head.wants_item() {
            if self.head.is_revoked() {
                // The queue dismisses it.
                self.move_head_to_queue();
            } else if Claim::take(ours) {
                self.head.grant(item, wakes);
                self.handed += 1;
                return None;
            }
        }
        let Some(receiver) =
            self.receivers.get_mut().and_then(|queue| queue.pair(ours, |_| true, wakes))
        else {
            return Some(item);
        };
        self.grant_item(receiver, item, wakes);
        None
    }

    #[inline]
    pub(super) fn end_handover(&mut self, wakes: &mut Wakes) {
        self.handed -= 1;
        if self.closed {
            self.announce_end(wakes);
        }
    }

    #[inline]
    pub(super) fn dismiss_revoked_receivers(&mut self, wakes: &mut Wakes) {
        #[inline(never)]
        fn dismiss<T>(state: &mut State<T>, wakes: &mut Wakes) {
            if state.head.is_revoked() {
                state.move_head_to_queue();
            }
            while let Some(key) = state.receivers.revoked_grant() {
                state.take_back_item(key, wakes);
            }
        }
        if self.handed != 0 {
            dismiss(self, wakes);
        }
    }

    /// Brings the queue up to date for a step of the entry at `place`. `None` ends that step.
    #[inline]
    fn begin_step(
        &mut self,
        place: Option<Key>,
        caller: Caller<'_>,
        wakes: &mut Wakes,
    ) -> Option<()> {
        if caller.is_revoked() {
            let key = place?;
            self.receivers.revoke(key);
            self.take_back_item(key, wakes);
            return None;
        }
        // First, since the entry may have moved here from an effect that was dropped.
        if let (Some(key), Some(waker)) = (place, caller.waker) {
            self.receivers.refresh(key, waker, wakes);
        }
        self.dismiss_revoked_receivers(wakes);
        Some(())
    }

    /// Takes the oldest item that `accept` likes and nobody was granted. No item has moved if
    /// `accept` panics.
    #[inline]
    fn take(
        &mut self,
        ours: Option<&Claim>,
        mut accept: impl FnMut(&T) -> bool,
        wakes: &mut Wakes,
    ) -> Result<T, TryRecvError> {
        let item = if let Some(position) = self.buffer.iter().position(&mut accept) {
            if !Claim::take(ours) {
                return Err(TryRecvError::Empty);
            }
            let item =
                if position == 0 { self.buffer.pop_front() } else { self.buffer.remove(position) };
            self.offer_room(wakes);
            item
        } else if !self.closed {
            self.take_from_sender(ours, accept, wakes)
        } else if self.has_ended() && Claim::take(ours) {
            return Err(TryRecvError::Closed);
        } else {
            None
        };
        item.ok_or(TryRecvError::Empty)
    }

    /// Whether another receive of the caller's task has yet to collect an item.
    #[inline]
    fn has_older_item_for(&mut self, caller: Caller<'_>) -> bool {
        self.handed != 0
            && caller.polled_with.map(|waker| Owner::current(waker).task).is_some_and(|task| {
                self.head.has_item_for(task)
                    || self.receivers.get_mut().is_some_and(|queue| queue.has_grant(task))
            })
    }

    fn add_receiver(&mut self, status: Status, ours: Option<&Claim>, waker: &Waker) -> Key {
        self.move_head_to_queue();
        self.receivers.push(status, Entry { item: None, claim: ours.cloned() }, waker)
    }

    fn keep_watching(&mut self, place: &mut Option<Key>, waker: &Waker) -> Key {
        let Some(key) = *place else {
            return *place.insert(self.add_receiver(Status::Watching, None, waker));
        };
        if self.receivers.status(key) == Status::Out {
            self.move_head_to_queue();
            self.receivers.enter(key, Status::Watching);
        }
        key
    }

    #[inline(never)]
    fn grant_item(&mut self, key: Key, item: T, wakes: &mut Wakes) {
        self.receivers[key].item = Some(item);
        self.receivers.grant(key, wakes);
        self.handed += 1;
    }

    #[cold]
    fn take_back_item(&mut self, key: Key, wakes: &mut Wakes) {
        let Some(item) = self.free_item(key) else { return };
        Claim::void(self.receivers.dismiss(key, wakes).claim.as_ref());
        self.pass_on(item, wakes);
    }

    /// Takes the item of `key`, if it has one. Each later grant gets the item of the one before, so
    /// that none is collected ahead of it, and the newest is returned.
    fn free_item(&mut self, key: Key) -> Option<T> {
        let mut item = self.receivers[key].item.take()?;
        let mut cursor = self.receivers.behind(key);
        while let Some(later) = cursor {
            item = self.receivers[later].item.replace(item).expect("every grant has an item");
            cursor = self.receivers.behind(later);
        }
        Some(item)
    }

    fn pass_on(&mut self, item: T, wakes: &mut Wakes) {
        if let Some(item) = self.offer(item, None, wakes) {
            self.buffer.push_front(item);
            self.wake_watchers(wakes);
        }
        self.end_handover(wakes);
    }
}

#[inline]
fn settled<T>(tried: Result<T, TryRecvError>) -> Option<Option<T>> {
    match tried {
        Ok(item) => Some(Some(item)),
        Err(TryRecvError::Closed) => Some(None),
        Err(TryRecvError::Empty) => None,
    }
}
