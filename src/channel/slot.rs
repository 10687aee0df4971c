//! Room in a channel that is held for one item.

use std::fmt;

use super::Sender;
use super::state::State;

const UNUSED: &str = "a slot has its sender until it is used";

/// Room for one item, from [`Sender::reserve`]. Dropping it gives the room back.
///
/// A channel that closes meanwhile still takes the item, and its receivers wait for it before they
/// see the end.
#[doc(alias = "Permit")]
#[must_use = "dropping it gives the room back"]
pub struct Slot<'a, T>(Option<&'a Sender<T>>);

impl<'a, T> Slot<'a, T> {
    pub(super) fn new(sender: &'a Sender<T>) -> Self {
        Self(Some(sender))
    }

    /// Sends `item`. If every receiver is gone it is dropped, as the items in the buffer were.
    pub fn send(mut self, item: T) {
        fill(self.0.take().expect(UNUSED), item);
    }
}

impl<T> Drop for Slot<'_, T> {
    fn drop(&mut self) {
        if let Some(sender) = self.0 {
            sender.shared.with(State::release_slot);
        }
    }
}

impl<T> fmt::Debug for Slot<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expect(UNUSED).shared.describe("Slot", f)
    }
}

/// A [`Slot`] that owns its sender, from [`Sender::reserve_owned`].
#[doc(alias = "OwnedPermit")]
#[must_use = "dropping it gives the room back"]
pub struct OwnedSlot<T>(Option<Sender<T>>);

impl<T> OwnedSlot<T> {
    pub(super) fn new(sender: Sender<T>) -> Self {
        Self(Some(sender))
    }

    /// Sends `item` as [`Slot::send`] does, and returns the sender.
    pub fn send(mut self, item: T) -> Sender<T> {
        let sender = self.0.take().expect(UNUSED);
        fill(&sender, item);
        sender
    }

    /// Gives the room back, and returns the sender.
    pub fn release(mut self) -> Sender<T> {
        let sender = self.0.take().expect(UNUSED);
        drop(Slot::new(&sender));
        sender
    }
}

impl<T> Drop for OwnedSlot<T> {
    fn drop(&mut self) {
        drop(Slot(self.0.as_ref()));
    }
}

impl<T> fmt::Debug for OwnedSlot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().expect(UNUSED).shared.describe("OwnedSlot", f)
    }
}

fn fill<T>(sender: &Sender<T>, item: T) {
    let _unwanted = sender.shared.with(|state, wakes| state.fill_slot(item, wakes));
}
