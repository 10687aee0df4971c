//! Waiting for room before there is an item.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{OwnedSlot, SendError, Sender, Slot, TrySendError};
use crate::select::{Attempt, Caller, Source};
use crate::support::site::Site;
use crate::support::wait_list::Key;
use crate::turn::{self, Refused, WaitKind};
use crate::wait::blocking;

impl<T> Sender<T> {
    /// Waits for room for one item, and holds it. Sending through the [`Slot`] cannot wait or fail.
    ///
    /// Reserves and sends wait in one queue. A rendezvous channel has one slot, which does not wait
    /// for a receiver: its item waits in the channel, and the slot is free again once that is taken.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = fibrant::channel::bounded(1);
    /// let slot = tx.reserve().await.unwrap();
    /// assert!(tx.try_send("no room").is_err());
    /// slot.send("made only now");
    /// assert_eq!(rx.recv().await, Some("made only now"));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up its place. There is no item yet, so none is lost.
    #[track_caller]
    pub fn reserve(&self) -> Reserve<'_, T> {
        Reserve::new(self, Location::caller())
    }

    /// [`reserve`](Self::reserve), if that needs no waiting.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// let (tx, _rx) = channel::bounded::<u32>(1);
    /// let slot = tx.try_reserve().unwrap();
    /// assert!(tx.try_reserve().unwrap_err().is_full());
    /// drop(slot);
    /// assert!(tx.try_reserve().is_ok());
    /// ```
    pub fn try_reserve(&self) -> Result<Slot<'_, T>, TrySendError<()>> {
        self.shared.with(|state, wakes| state.try_reserve(None, wakes)).map(|()| Slot::new(self))
    }

    /// [`reserve`](Self::reserve) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn reserve_blocking(&self) -> Result<Slot<'_, T>, SendError<()>> {
        blocking::block_outside_fiber("Sender::reserve_blocking", self.reserve())
    }

    /// [`reserve`](Self::reserve) with a slot that borrows nothing.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = fibrant::channel::bounded(1);
    /// let slot = tx.reserve_owned().await.unwrap();
    /// std::thread::spawn(move || slot.send(7));
    /// assert_eq!(rx.recv().await, Some(7));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up its place, and drops this sender.
    #[track_caller]
    pub fn reserve_owned(self) -> ReserveOwned<T> {
        ReserveOwned { sender: Some(self), wait: Reservation::new(Location::caller()) }
    }

    /// [`reserve_owned`](Self::reserve_owned), if that needs no waiting. The error holds this sender.
    pub fn try_reserve_owned(self) -> Result<OwnedSlot<T>, TrySendError<Self>> {
        match self.shared.with(|state, wakes| state.try_reserve(None, wakes)) {
            Ok(()) => Ok(OwnedSlot::new(self)),
            Err(TrySendError::Full(())) => Err(TrySendError::Full(self)),
            Err(TrySendError::Closed(())) => Err(TrySendError::Closed(self)),
        }
    }
}

/// One wait for a slot. Its owner passes the same sender to every call, and withdraws when dropped.
struct Reservation {
    site: Site,
    place: Option<Key>,
    refused: Refused,
}

type Reserved = Result<(), SendError<()>>;

impl Reservation {
    fn new(site: Site) -> Self {
        Self { site, place: None, refused: Refused::default() }
    }

    fn poll<T>(&mut self, Sender { shared }: &Sender<T>, cx: &mut Context<'_>) -> Poll<Reserved> {
        let Self { site, place, refused } = self;
        refused.metered_unless(place.is_some(), site, cx, |cx| {
            let caller = Caller::plain(cx.waker());
            let reserved = shared.with(|state, wakes| state.reserve(place, caller, wakes));
            if reserved.is_none() {
                turn::note_wait(shared.wait(WaitKind::Send, Some(site)), cx.waker());
            }
            reserved.map_or(Poll::Pending, Poll::Ready)
        })
    }

    fn attempt<T>(&mut self, sender: &Sender<T>, attempt: &mut Attempt<'_>) -> Option<Reserved> {
        let (shared, caller) = (&sender.shared, attempt.caller());
        let reserved = shared.with(|state, wakes| state.reserve(&mut self.place, caller, wakes));
        attempt.conclude(reserved, shared.wait(WaitKind::Send, Some(self.site)))
    }

    fn withdraw<T>(&mut self, Sender { shared }: &Sender<T>) {
        if let Some(key) = self.place.take() {
            shared.with(|state, wakes| state.cancel_reserve(key, wakes));
            shared.forget_wait(WaitKind::Send);
        }
    }
}

/// The future of [`Sender::reserve`], and a [`Source`].
#[must_use = "futures do nothing unless they are awaited"]
pub struct Reserve<'a, T> {
    sender: &'a Sender<T>,
    wait: Reservation,
}

impl<'a, T> Reserve<'a, T> {
    fn new(sender: &'a Sender<T>, site: Site) -> Self {
        Self { sender, wait: Reservation::new(site) }
    }
}

impl<'a, T> Future for Reserve<'a, T> {
    type Output = Result<Slot<'a, T>, SendError<()>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let sender = self.sender;
        self.wait.poll(sender, cx).map_ok(|()| Slot::new(sender))
    }
}

impl<'a, T> Source for Reserve<'a, T> {
    type Output = Result<Slot<'a, T>, SendError<()>>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
        Some(self.wait.attempt(self.sender, attempt)?.map(|()| Slot::new(self.sender)))
    }

    fn withdraw(&mut self) {
        self.wait.withdraw(self.sender);
    }
}

impl<T> Drop for Reserve<'_, T> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl<T> fmt::Debug for Reserve<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sender.shared.describe("Reserve", f)
    }
}

/// The future of [`Sender::reserve_owned`], and a [`Source`].
#[must_use = "futures do nothing unless they are awaited"]
pub struct ReserveOwned<T> {
    sender: Option<Sender<T>>,
    wait: Reservation,
}

const COMPLETED: &str = "a `reserve_owned` was used after it had completed";

impl<T> ReserveOwned<T> {
    fn complete(&mut self, reserved: Reserved) -> Result<OwnedSlot<T>, SendError<()>> {
        let sender = self.sender.take().expect(COMPLETED);
        reserved.map(|()| OwnedSlot::new(sender))
    }
}

impl<T> Future for ReserveOwned<T> {
    type Output = Result<OwnedSlot<T>, SendError<()>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let poll = this.wait.poll(this.sender.as_ref().expect(COMPLETED), cx);
        poll.map(|reserved| this.complete(reserved))
    }
}

impl<T> Source for ReserveOwned<T> {
    type Output = Result<OwnedSlot<T>, SendError<()>>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
        let reserved = self.wait.attempt(self.sender.as_ref().expect(COMPLETED), attempt)?;
        Some(self.complete(reserved))
    }

    fn withdraw(&mut self) {
        if let Some(sender) = &self.sender {
            self.wait.withdraw(sender);
        }
    }
}

impl<T> Drop for ReserveOwned<T> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl<T> fmt::Debug for ReserveOwned<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReserveOwned").field("sender", &self.sender).finish()
    }
}
