//! The place of a plain receive that waits alone.
//!
//! Most channels never have a second receiver waiting, and this spares them the queue. As soon as
//! anything less simple happens, the receive is moved into the queue, which knows what to do.

use std::mem;
use std::task::Waker;

use super::{Entry, State};
use crate::select::queue::{Owner, Status, TaskId};
use crate::support::unwind;
use crate::support::wait_list::{Key, Wakes};

/// It is changed field by field, as moving all of it for each wait would stall the processor.
pub(super) struct Head<T> {
    occupancy: Occupancy,
    // These are empty unless it is held.
    owner: Owner,
    waker: Option<Waker>,
    item: Option<T>,
}

#[derive(Clone, Copy, PartialEq)]
enum Occupancy {
    Vacant,
    /// No entry of the queue is queued, granted or watching.
    Held,
    /// The receive has yet to learn of its entry in the queue.
    Moved(Key),
}

impl<T> Head<T> {
    pub(super) fn new() -> Self {
        Self { occupancy: Occupancy::Vacant, owner: Owner::default(), waker: None, item: None }
    }

    #[inline]
    fn is_held(&self) -> bool {
        self.occupancy == Occupancy::Held
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.is_held() && !self.owner.is_revoked()
    }

    #[inline]
    pub(super) fn is_revoked(&self) -> bool {
        self.is_held() && self.owner.is_revoked()
    }

    #[inline]
    pub(super) fn wants_item(&self) -> bool {
        self.is_held() && self.item.is_none()
    }

    pub(super) fn has_item_for(&self, task: TaskId) -> bool {
        self.item.is_some() && self.owner.task == task
    }

    #[inline]
    pub(super) fn grant(&mut self, item: T, wakes: &mut Wakes) {
        self.item.get_or_insert(item);
        self.wake(wakes);
    }

    #[inline]
    pub(super) fn wake(&mut self, wakes: &mut Wakes) {
        wakes.push(self.waker.take());
    }

    #[inline]
    fn leave(&mut self, wakes: &mut Wakes) {
        wakes.discard(self.waker.take());
        self.owner.clear();
        self.occupancy = Occupancy::Vacant;
    }
}

impl<T> State<T> {
    /// Takes the head, if nobody else is waiting.
    #[inline]
    pub(in crate::channel) fn take_head(&mut self, waker: &Waker) -> bool {
        let is_alone = self.head.occupancy == Occupancy::Vacant && self.receivers.is_quiet();
        if is_alone {
            self.head.waker.get_or_insert_with(|| waker.clone());
            self.head.owner.renew(waker);
            self.head.occupancy = Occupancy::Held;
        }
        is_alone
    }

    /// Polls the receive at the head. If it has been moved, this gives its entry instead.
    #[inline]
    pub(in crate::channel) fn poll_head(
        &mut self,
        polled_with: &Waker,
        wakes: &mut Wakes,
    ) -> Result<Option<Option<T>>, Key> {
        if !self.head.is_held() || Owner::is_current_revoked() {
            return Err(self.vacate_head());
        }
        if self.head.item.is_none() && !self.has_ended() {
            self.head.owner.renew(polled_with);
            wakes.discard(unwind::replace_waker(&mut self.head.waker, polled_with));
            return Ok(None);
        }
        self.head.leave(wakes);
        Ok(Some(self.head.item.take().inspect(|_| self.end_handover(wakes))))
    }

    pub(in crate::channel) fn cancel_head(&mut self, wakes: &mut Wakes) {
        if self.head.wants_item() {
            self.head.leave(wakes);
        } else {
            let key = self.vacate_head();
            self.cancel_receiver(key, wakes);
        }
    }

    #[inline]
    pub(super) fn move_head_to_queue(&mut self) {
        if self.head.is_held() {
            self.head.occupancy = Occupancy::Moved(self.vacate_head());
        }
    }

    /// Frees the head, and gives the entry that its receive has from now on.
    #[inline(never)]
    fn vacate_head(&mut self) -> Key {
        let Head { occupancy, owner, waker, item } = mem::replace(&mut self.head, Head::new());
        match occupancy {
            Occupancy::Held => {
                let status = if item.is_some() { Status::Granted } else { Status::Queued };
                self.receivers.push_for(owner, status, Entry { item, claim: None }, waker)
            }
            Occupancy::Moved(key) => key,
            Occupancy::Vacant => unreachable!("only the receive that took the head vacates it"),
        }
    }
}
