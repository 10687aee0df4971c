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

pub(super) enum Head<T> {
    Vacant,
    /// No entry of the queue is queued, granted or watching.
    Held {
        owner: Owner,
        waker: Option<Waker>,
        item: Option<T>,
    },
    /// The receive has yet to learn of its entry in the queue.
    Moved(Key),
}

impl<T> Head<T> {
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self, Self::Held { owner, .. } if !owner.is_revoked())
    }

    pub(super) fn is_revoked(&self) -> bool {
        matches!(self, Self::Held { owner, .. } if owner.is_revoked())
    }

    pub(super) fn has_item_for(&self, task: TaskId) -> bool {
        matches!(self, Self::Held { owner, item: Some(_), .. } if owner.task == task)
    }

    pub(super) fn wake(&mut self, wakes: &mut Wakes) {
        if let Self::Held { waker, .. } = self {
            wakes.push(waker.take());
        }
    }
}

impl<T> State<T> {
    /// Takes the head, if nobody else is waiting.
    #[inline]
    pub(in crate::channel) fn take_head(&mut self, waker: &Waker) -> bool {
        let is_alone = matches!(self.head, Head::Vacant) && self.receivers.is_quiet();
        if is_alone {
            let (owner, waker) = (Owner::current(waker), Some(waker.clone()));
            // It was vacant, and its destructor is not inlined.
            mem::forget(mem::replace(&mut self.head, Head::Held { owner, waker, item: None }));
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
        let has_ended = self.has_ended();
        match &mut self.head {
            Head::Held { owner, waker, item } if !Owner::is_current_revoked() => {
                if item.is_none() && !has_ended {
                    *owner = Owner::current(polled_with);
                    wakes.discard(unwind::replace_waker(waker, polled_with));
                    return Ok(None);
                }
                wakes.discard(waker.take());
                let item = item.take();
                self.head = Head::Vacant;
                Ok(Some(item.inspect(|_| self.end_handover(wakes))))
            }
            _ => Err(self.vacate_head()),
        }
    }

    pub(in crate::channel) fn cancel_head(&mut self, wakes: &mut Wakes) {
        if let Head::Held { waker, item: None, .. } = &mut self.head {
            wakes.discard(waker.take());
            self.head = Head::Vacant;
        } else {
            let key = self.vacate_head();
            self.cancel_receiver(key, wakes);
        }
    }

    #[inline]
    pub(super) fn move_head_to_queue(&mut self) {
        if let Head::Held { .. } = self.head {
            self.head = Head::Moved(self.vacate_head());
        }
    }

    /// Frees the head, and gives the entry that its receive has from now on.
    #[inline(never)]
    fn vacate_head(&mut self) -> Key {
        match mem::replace(&mut self.head, Head::Vacant) {
            Head::Held { owner, waker, item } => {
                let status = if item.is_some() { Status::Granted } else { Status::Queued };
                self.receivers.push_for(owner, status, Entry { item, claim: None }, waker)
            }
            Head::Moved(key) => key,
            Head::Vacant => unreachable!("only the receive that took the head vacates it"),
        }
    }
}
