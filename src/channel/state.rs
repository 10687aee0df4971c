//! What a channel's lock guards, and every change to it.
//!
//! An operation that finds a peer waiting completes the peer too, so nobody is overtaken between
//! being woken and running. Leaving aside selects that are decided already, and a select's own
//! two ends, this holds whenever the lock is free:
//!
//! - a receiver is queued only if the buffer is empty and no sender is queued;
//! - a sender is queued only if the buffer is full and no receiver is queued.
//!
//! A watcher is a waiter that cannot be handed an item: a filter may not want it, and a stream may
//! never be polled again. All watchers are woken by each change, and then look for themselves.
//!
//! `ours` is the claim of the select on whose behalf an operation runs. If that claim is gone the
//! operation is simply not ready.

use std::collections::VecDeque;
use std::task::Waker;

use super::{TryRecvError, TrySendError};
use crate::select::{Claim, Pairing};
use crate::support::unwind;
use crate::support::wait_list::{Key, WaitList, Wakes};

const RECEIVERS: u8 = 0;
const SENDERS: u8 = 1;
const WATCHERS: u8 = 2;

/// A receiver is served once it has an item, and a sender once it has none.
struct Waiter<T> {
    item: Option<T>,
    claim: Option<Claim>,
}

/// The place of a plain receive that found nobody waiting before it. It is ahead of the queue.
///
/// Most channels never have a second receiver waiting, and this spares them the list.
enum Head<T> {
    Vacant,
    Waiting(Option<Waker>),
    Served(T),
}

/// What a send or a receive writes comes first, next to the lock, to share its cache line.
#[repr(C)]
pub(super) struct State<T> {
    buffer: VecDeque<T>,
    /// Items that served receivers have yet to collect. They may come back, so the channel is not
    /// drained until there are none.
    handed: u32,
    closed: bool,
    capacity: usize,
    head: Head<T>,
    waiters: WaitList<Waiter<T>, 3>,
}

impl<T> State<T> {
    pub(super) fn new(capacity: usize) -> Self {
        let (buffer, waiters) = (VecDeque::new(), WaitList::new());
        Self { buffer, head: Head::Vacant, waiters, capacity, handed: 0, closed: false }
    }

    pub(super) fn len(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.buffer.len() >= self.capacity
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn waiters(&self) -> usize {
        self.waiters.len() + usize::from(!matches!(self.head, Head::Vacant))
    }

    #[inline]
    pub(super) fn try_send(
        &mut self,
        item: T,
        ours: Option<&Claim>,
        wakes: &mut Wakes,
    ) -> Result<(), TrySendError<T>> {
        if self.closed {
            let refusal = if Claim::take(ours) { TrySendError::Closed } else { TrySendError::Full };
            return Err(refusal(item));
        }
        let Some(item) = self.offer(item, ours, wakes) else { return Ok(()) };
        if !self.is_full() && Claim::take(ours) {
            self.buffer.push_back(item);
            self.wake_watchers(wakes);
        } else {
            return Err(TrySendError::Full(item));
        }
        Ok(())
    }

    /// Sends whatever the capacity. Only a closed channel hands the item back.
    pub(super) fn force_send(&mut self, item: T, wakes: &mut Wakes) -> Option<T> {
        match self.try_send(item, None, wakes).err()? {
            TrySendError::Closed(item) => return Some(item),
            TrySendError::Full(item) => self.buffer.push_back(item),
        }
        self.wake_watchers(wakes);
        None
    }

    #[inline(never)]
    pub(super) fn queue_sender(
        &mut self,
        item: T,
        ours: Option<&Claim>,
        waker: &Waker,
        wakes: &mut Wakes,
    ) -> Key {
        self.wake_watchers(wakes);
        self.waiters.push(SENDERS, Waiter { item: Some(item), claim: ours.cloned() }, waker)
    }

    /// Whether a waiting sender is done: its item was taken, or never will be.
    #[inline]
    pub(super) fn settle_sender(&self, key: Key, ours: Option<&Claim>) -> bool {
        self.waiters[key].item.is_none() || (self.closed && Claim::take(ours))
    }

    /// Removes a sender, and returns its item unless that was delivered.
    #[inline]
    pub(super) fn remove_sender(&mut self, key: Key, wakes: &mut Wakes) -> Option<T> {
        self.waiters.remove(key, wakes).item
    }

    /// Takes the oldest item that `accept` likes. Nothing has changed if `accept` panics.
    #[inline]
    pub(super) fn try_recv(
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
            self.fill_vacancy(wakes);
            item
        } else if !self.closed {
            let sender = self.pair(SENDERS, ours, |item| item.is_some_and(&mut accept));
            sender.and_then(|sender| self.waiters.serve(sender, wakes).item.take())
        } else if self.handed == 0 && Claim::take(ours) {
            return Err(TryRecvError::Closed);
        } else {
            None
        };
        item.ok_or(TryRecvError::Empty)
    }

    #[inline(never)]
    pub(super) fn queue_receiver(&mut self, ours: Option<&Claim>, waker: &Waker) -> Key {
        self.waiters.push(RECEIVERS, Waiter { item: None, claim: ours.cloned() }, waker)
    }

    /// Whether a waiting receiver is done: it was handed an item, or never will be.
    #[inline]
    pub(super) fn settle_receiver(&self, key: Key, ours: Option<&Claim>) -> bool {
        self.waiters[key].item.is_some() || (self.closed && self.handed == 0 && Claim::take(ours))
    }

    /// Removes a receiver or a watcher, and returns the item that it was handed.
    #[inline]
    pub(super) fn remove_receiver(&mut self, key: Key, wakes: &mut Wakes) -> Option<T> {
        let item = self.waiters.remove(key, wakes).item?;
        self.end_handover(wakes);
        Some(item)
    }

    /// Removes a receiver or a watcher. An item that it was handed goes to whoever is next.
    pub(super) fn cancel_receiver(&mut self, key: Key, wakes: &mut Wakes) {
        if let Some(item) = self.waiters.remove(key, wakes).item {
            self.pass_on(item, wakes);
        }
    }

    /// Takes the [`Head`], if nobody has it or is queued.
    #[inline]
    pub(super) fn take_head(&mut self, waker: &Waker) -> bool {
        let is_first = matches!(self.head, Head::Vacant) && self.waiters.front(RECEIVERS).is_none();
        if is_first {
            self.head = Head::Waiting(Some(waker.clone()));
        }
        is_first
    }

    /// Ends the wait of the receiver at the head if it is done, and otherwise keeps `waker`.
    #[inline]
    pub(super) fn settle_head(&mut self, waker: &Waker, wakes: &mut Wakes) -> Option<Option<T>> {
        if let Head::Waiting(slot) = &mut self.head
            && !(self.closed && self.handed == 0)
        {
            wakes.discard(unwind::replace_waker(slot, waker));
            return None;
        }
        Some(self.vacate_head(wakes).inspect(|_| self.end_handover(wakes)))
    }

    pub(super) fn cancel_head(&mut self, wakes: &mut Wakes) {
        if let Some(item) = self.vacate_head(wakes) {
            self.pass_on(item, wakes);
        }
    }

    #[inline]
    fn vacate_head(&mut self, wakes: &mut Wakes) -> Option<T> {
        match std::mem::replace(&mut self.head, Head::Vacant) {
            Head::Served(item) => return Some(item),
            Head::Waiting(waker) => wakes.discard(waker),
            Head::Vacant => {}
        }
        None
    }

    fn pass_on(&mut self, item: T, wakes: &mut Wakes) {
        if let Some(item) = self.offer(item, None, wakes) {
            self.buffer.push_front(item);
            self.wake_watchers(wakes);
        }
        self.end_handover(wakes);
    }

    pub(super) fn add_watcher(&mut self, waker: &Waker) -> Key {
        self.waiters.push(WATCHERS, Waiter { item: None, claim: None }, waker)
    }

    #[inline]
    pub(super) fn wake_watchers(&mut self, wakes: &mut Wakes) {
        if self.waiters.front(WATCHERS).is_some() {
            self.waiters.serve_all(WATCHERS, wakes);
        }
    }

    #[inline]
    pub(super) fn set_waker(&mut self, key: Key, waker: &Waker, wakes: &mut Wakes) {
        self.waiters.set_waker(key, waker, wakes);
    }

    /// Says whether the channel was open.
    pub(super) fn close(&mut self, wakes: &mut Wakes) -> bool {
        if std::mem::replace(&mut self.closed, true) {
            return false;
        }
        self.waiters.nudge_all(SENDERS, wakes);
        self.announce_end(wakes);
        true
    }

    pub(super) fn take_buffer(&mut self) -> VecDeque<T> {
        std::mem::take(&mut self.buffer)
    }

    /// Finds the first waiter in `queue` that can complete together with us, and commits both.
    #[inline]
    fn pair(
        &mut self,
        queue: u8,
        ours: Option<&Claim>,
        suits: impl FnMut(Option<&T>) -> bool,
    ) -> Option<Key> {
        self.pair_from(self.waiters.front(queue)?, ours, suits)
    }

    #[inline(never)]
    fn pair_from(
        &mut self,
        first: Key,
        ours: Option<&Claim>,
        mut suits: impl FnMut(Option<&T>) -> bool,
    ) -> Option<Key> {
        let mut cursor = Some(first);
        while let Some(key) = cursor {
            cursor = self.waiters.behind(key);
            let peer = &self.waiters[key];
            if !suits(peer.item.as_ref()) {
                continue;
            }
            match Claim::pair(ours, peer.claim.as_ref()) {
                Pairing::Made => return Some(key),
                Pairing::OursGone => return None,
                Pairing::TheirsGone => self.waiters.dequeue(key),
                Pairing::SameSelect => {}
            }
        }
        None
    }

    /// Hands `item` to the first receiver, or gives it back.
    #[inline]
    fn offer(&mut self, item: T, ours: Option<&Claim>, wakes: &mut Wakes) -> Option<T> {
        if let Head::Waiting(waker) = &mut self.head {
            if !Claim::take(ours) {
                return Some(item);
            }
            wakes.push(waker.take());
            self.head = Head::Served(item);
        } else {
            let Some(receiver) = self.pair(RECEIVERS, ours, |_| true) else { return Some(item) };
            self.waiters.serve(receiver, wakes).item = Some(item);
        }
        self.handed += 1;
        None
    }

    #[inline]
    fn end_handover(&mut self, wakes: &mut Wakes) {
        self.handed -= 1;
        if self.closed {
            self.announce_end(wakes);
        }
    }

    #[cold]
    fn announce_end(&mut self, wakes: &mut Wakes) {
        if self.handed == 0 {
            if let Head::Waiting(waker) = &mut self.head {
                wakes.push(waker.take());
            }
            self.waiters.nudge_all(RECEIVERS, wakes);
        }
        self.wake_watchers(wakes);
    }

    /// Gives the place of an item that has just left a full buffer to the first sender.
    #[inline]
    fn fill_vacancy(&mut self, wakes: &mut Wakes) {
        if self.buffer.len() + 1 != self.capacity || self.closed {
            return;
        }
        match self.pair(SENDERS, None, |_| true) {
            Some(sender) => self.buffer.extend(self.waiters.serve(sender, wakes).item.take()),
            None => self.wake_watchers(wakes),
        }
    }
}
