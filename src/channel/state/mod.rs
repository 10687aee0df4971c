//! What a channel's lock guards, and every change to it.
//!
//! An operation that finds a peer waiting completes the peer too, so nobody is overtaken between
//! being woken and running. Leaving aside revoked waiters, selects that are decided already, and a
//! select's own two ends, this holds whenever the lock is free:
//!
//! - a receiver is queued only if the buffer is empty and no send is queued;
//! - a send is queued only if the buffer is full and no receiver is queued;
//! - the items granted to receivers are in order, and are older than those in the buffer.
//!
//! A watcher is a receiver that cannot be handed an item: a filter may not want it, and a stream may
//! never be polled again. All watchers are woken by each new item, and then look for themselves.
//!
//! `ours` is the claim of the select on whose behalf an operation runs. If that claim is gone the
//! operation is simply not ready.

mod head;
mod receiving;
mod sending;

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use head::Head;

use crate::select::queue::{LazyQueue, Queue, Status};
use crate::select::{Claim, Pairing};
use crate::support::wait_list::{Key, Wakes};
use crate::wait::Condition;

/// A receiver has an item while it is granted, and a send until it is done. A reserve never has one.
struct Entry<T> {
    item: Option<T>,
    claim: Option<Claim>,
}

impl<T> Default for Entry<T> {
    #[inline]
    fn default() -> Self {
        Self { item: None, claim: None }
    }
}

/// What most channels never have.
#[derive(Default)]
pub(super) struct Cold {
    pub(super) on_close: Option<Arc<Condition>>,
    /// Woken once, when the buffer has room or the channel closes.
    pub(super) on_room: Option<Waker>,
    /// The items that a sliding hub has pushed out.
    pub(super) missed: u64,
}

/// What a send or a receive writes comes first, next to the lock, to share its cache line.
#[repr(C)]
pub(super) struct State<T> {
    buffer: VecDeque<T>,
    /// Items that receivers have yet to collect. They may come back, so the channel is not drained
    /// until there are none.
    handed: u32,
    closed: bool,
    has_receivers: bool,
    capacity: usize,
    /// Slots that are held or granted. Each may yet bring an item.
    reserved: usize,
    pub(super) cold: Option<Box<Cold>>,
    receivers: LazyQueue<Entry<T>>,
    senders: LazyQueue<Entry<T>>,
    /// How many entries of `senders` are reserves.
    reserves: usize,
    head: Head<T>,
}

impl<T> State<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            buffer: VecDeque::new(),
            handed: 0,
            closed: false,
            has_receivers: true,
            capacity,
            reserved: 0,
            cold: None,
            head: Head::new(),
            receivers: LazyQueue::new(),
            senders: LazyQueue::new(),
            reserves: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.buffer.len() + self.reserved >= self.capacity
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn waiters(&self) -> usize {
        self.receivers.waiters() + self.senders.waiters() + usize::from(self.head.is_waiting())
    }

    /// Takes back the items and slots that were granted to waiters which have since been revoked.
    pub(super) fn dismiss_revoked(&mut self, wakes: &mut Wakes) {
        self.dismiss_revoked_receivers(wakes);
        self.dismiss_revoked_reserves(wakes);
    }

    /// Says whether the channel was open.
    pub(super) fn close(&mut self, wakes: &mut Wakes) -> bool {
        if std::mem::replace(&mut self.closed, true) {
            return false;
        }
        self.turn_senders_away(wakes);
        self.announce_end(wakes);
        if let Some(cold) = &mut self.cold {
            wakes.push(cold.on_room.take());
            wakes.push(cold.on_close.clone().map(Waker::from));
        }
        true
    }

    /// Closes the channel as its last receiver goes, and returns the items to drop.
    pub(super) fn close_for_good(&mut self, wakes: &mut Wakes) -> VecDeque<T> {
        self.has_receivers = false;
        self.close(wakes);
        std::mem::take(&mut self.buffer)
    }

    /// Whether no item can come that is not in the buffer.
    #[inline]
    fn has_ended(&self) -> bool {
        self.closed && self.handed == 0 && self.reserved == 0
    }

    #[cold]
    fn announce_end(&mut self, wakes: &mut Wakes) {
        if self.has_ended() {
            self.head.wake(wakes);
            if let Some(receivers) = self.receivers.get_mut() {
                receivers.wake_queued(wakes);
            }
            self.wake_watchers(wakes);
        }
    }

    #[inline]
    fn wake_watchers(&mut self, wakes: &mut Wakes) {
        if self.receivers.first(Status::Watching).is_some() {
            self.receivers.dismiss_all(Status::Watching, wakes);
        }
    }
}

impl<T> Queue<Entry<T>> {
    /// Finds the first queued peer that can complete together with us, and commits both.
    #[inline]
    fn pair(
        &mut self,
        ours: Option<&Claim>,
        suits: impl FnMut(Option<&T>) -> bool,
        wakes: &mut Wakes,
    ) -> Option<Key> {
        self.pair_from(self.first(Status::Queued)?, ours, suits, wakes)
    }

    #[inline(never)]
    fn pair_from(
        &mut self,
        first: Key,
        ours: Option<&Claim>,
        mut suits: impl FnMut(Option<&T>) -> bool,
        wakes: &mut Wakes,
    ) -> Option<Key> {
        let mut cursor = Some(first);
        while let Some(key) = cursor {
            cursor = self.behind(key);
            if self.is_revoked(key) {
                self.dismiss(key, wakes);
            } else if suits(self[key].item.as_ref()) {
                match Claim::pair(ours, self[key].claim.as_ref()) {
                    Pairing::Made => return Some(key),
                    Pairing::OursGone => return None,
                    // Whoever took that claim has woken its select.
                    Pairing::TheirsGone => self.dequeue(key),
                    Pairing::SameSelect => {}
                }
            }
        }
        None
    }
}
