//! Waiting for the turn to publish to a hub.
//!
//! The turn is one permit. Only its holder sends to the subscribers, so room that it has seen stays
//! there. No future keeps the turn between polls, since it might never be polled again. One that finds
//! a subscriber full goes back to the front of the queue and leaves the turn with that subscriber's
//! channel, which releases it once it has room.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use super::Hub;
use super::hub::Outlets;
use super::permits::Permits;
use crate::channel::SendError;
use crate::select::queue::Owner;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::wait_list::{Key, locked};
use crate::turn::{self, Refused, WaitKind};

pub(super) struct Turns(Mutex<Permits>);

impl Turns {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(Permits::new(1))))
    }

    pub(super) fn try_take(self: &Arc<Self>) -> Option<Turn<'_>> {
        locked(&self.0, |permits, wakes| permits.try_take(1, wakes)).then(|| Turn(self))
    }

    /// Lets every publisher through from now on, to find the hub closed. Call it only once.
    pub(super) fn open_to_all(&self) {
        self.release(usize::MAX / 2);
    }

    fn release(&self, count: usize) {
        locked(&self.0, |permits, wakes| permits.release(count, wakes));
    }
}

impl Wake for Turns {
    fn wake(self: Arc<Self>) {
        self.release(1);
    }
}

/// The turn, which is released when this is dropped.
pub(super) struct Turn<'a>(&'a Arc<Turns>);

impl Turn<'_> {
    /// The turn as a waker, which must be woken exactly once.
    fn into_waker(self) -> Waker {
        let waker = Waker::from(Arc::clone(self.0));
        std::mem::forget(self);
        waker
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.release(1);
    }
}

/// The future of [`Hub::publish`].
///
/// # Cancel safety
///
/// If it is dropped while it waits, no subscriber gets the item, and the item is dropped.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Publish<'a, T> {
    hub: &'a Hub<T>,
    site: Site,
    item: Option<T>,
    place: Option<Key>,
    refused: Refused,
    /// The subscriber that was last found full. To look on from there keeps many slow ones linear.
    full: usize,
}

impl<'a, T> Publish<'a, T> {
    pub(super) fn new(hub: &'a Hub<T>, item: T, site: Site) -> Self {
        Self { hub, site, item: Some(item), place: None, refused: Refused::default(), full: 0 }
    }

    /// Gives the turn, if the hub has turns, and the subscribers, if it is open. They all have room.
    fn take_turn(&mut self, waker: &Waker) -> Option<(Option<Turn<'a>>, Option<Outlets<T>>)> {
        let Some(turns) = self.hub.turns() else {
            return (!Owner::is_current_revoked()).then(|| (None, self.hub.outlets()));
        };
        let place = &mut self.place;
        if !locked(&turns.0, |permits, wakes| permits.take_or_wait(1, place, waker, wakes)) {
            return None;
        }
        let turn = Turn(turns);
        let Some(outlets) = self.hub.outlets() else { return Some((Some(turn), None)) };
        let start = self.full.min(outlets.len());
        let Some(full) = (start..outlets.len()).chain(0..start).find(|&n| outlets[n].lacks_room())
        else {
            return Some((Some(turn), Some(outlets)));
        };
        self.full = full;
        // Queued before the turn can be released, so that no later publisher gets it.
        *place = Some(locked(&turns.0, |permits, wakes| permits.wait_at_front(1, waker, wakes)));
        outlets[full].wake_on_room(turn.into_waker());
        None
    }
}

impl<T> Unpin for Publish<'_, T> {}

impl<T: Clone> Future for Publish<'_, T> {
    type Output = Result<usize, SendError<T>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        const COMPLETED: &str = "a publish was polled after it had completed";
        assert!(self.item.is_some(), "{COMPLETED}");
        let mut refused = self.refused;
        let poll = refused.metered_unless(self.place.is_some(), self.site, cx, |cx| {
            let Some((_turn, outlets)) = self.take_turn(cx.waker()) else {
                turn::note_wait(self.hub.wait(WaitKind::Send, self.site), cx.waker());
                return Poll::Pending;
            };
            let item = self.item.take().expect(COMPLETED);
            Poll::Ready(match outlets {
                Some(outlets) => Ok(self.hub.deliver(&outlets, item)),
                None => Err(SendError(item)),
            })
        });
        self.refused = refused;
        poll
    }
}

impl<T> Drop for Publish<'_, T> {
    fn drop(&mut self) {
        if let (Some(key), Some(turns)) = (self.place, self.hub.turns()) {
            locked(&turns.0, |permits, wakes| permits.cancel(key, wakes));
            turn::forget_wait(WaitKind::Send, self.hub.wait(WaitKind::Send, self.site).target);
        }
    }
}

impl<T> fmt::Debug for Publish<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publish").field("hub", self.hub).finish_non_exhaustive()
    }
}
