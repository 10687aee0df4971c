//! A hub is one bounded channel for each subscriber.
//!
//! Only the publisher that holds `turn` sends to them, so room that it has seen stays there, and
//! every subscriber gets items in the same order. It holds on to the senders while it works: a
//! subscriber's channel closes when its sender is dropped, and so never halfway through an item.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::{Acquire, Permit, Semaphore};
use crate::channel::{self, Receiver, SendError, Sender, TrySendError};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::wait_list::Key;
use crate::turn::{self, Wait, WaitKind};
use crate::wait::blocking;

type Outlets<T> = Arc<Vec<Sender<T>>>;

/// Gives each item to every subscriber, at the pace of the slowest.
///
/// Clones publish to the same subscribers, and dropping the last one closes the hub.
///
/// ```
/// # futures::executor::block_on(async {
/// let news = fibrant::sync::Hub::new(16);
/// let (ann, bob) = (news.subscribe(), news.subscribe());
/// assert_eq!(news.publish("hello").await, Ok(2));
/// assert_eq!(ann.recv().await, Some("hello"));
/// assert_eq!(bob.recv().await, Some("hello"));
/// # });
/// ```
pub struct Hub<T>(Arc<Inner<T>>);

struct Inner<T> {
    capacity: usize,
    turn: Semaphore,
    /// `None` once the hub is closed.
    outlets: Mutex<Option<Outlets<T>>>,
}

impl<T> Hub<T> {
    /// Makes a hub whose subscribers may each fall `capacity` items behind.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "a hub needs a `capacity` of at least one");
        let outlets = Mutex::new(Some(Outlets::default()));
        Self(Arc::new(Inner { capacity, turn: Semaphore::new(1), outlets }))
    }

    /// Gives a receiver of every item whose publishing starts from now on.
    ///
    /// Clones of that receiver share its items. Drop or close it to unsubscribe.
    pub fn subscribe(&self) -> Receiver<T> {
        let (sender, receiver) = channel::bounded(self.0.capacity);
        let is_full = |outlets: &Outlets<T>| outlets.len() == outlets.capacity();
        if self.0.outlets.lock().as_ref().is_some_and(is_full) {
            self.prune();
        }
        let mut outlets = self.0.outlets.lock();
        if let Some(outlets) = &mut *outlets {
            Arc::make_mut(outlets).push(sender);
        }
        receiver
    }

    /// The number of subscribers.
    pub fn subscribers(&self) -> usize {
        self.outlets().map_or(0, |outlets| outlets.iter().filter(|tx| !tx.is_closed()).count())
    }

    /// Refuses further items, and says whether the hub was open. Subscribers can drain what they have.
    pub fn close(&self) -> bool {
        let Some(outlets) = self.0.outlets.lock().take() else { return false };
        outlets.iter().for_each(Sender::wake_watchers);
        true
    }

    /// Whether the hub is closed.
    pub fn is_closed(&self) -> bool {
        self.0.outlets.lock().is_none()
    }

    fn outlets(&self) -> Option<Outlets<T>> {
        self.0.outlets.lock().clone()
    }

    /// Forgets the subscribers that have left. Their channels have nobody to wake.
    fn prune(&self) {
        if let Some(outlets) = &mut *self.0.outlets.lock() {
            Arc::make_mut(outlets).retain(|sender| !sender.is_closed());
        }
    }
}

impl<T: Clone> Hub<T> {
    /// Waits until every subscriber has room, gives them all `item`, and counts them.
    ///
    /// With no subscriber the item is dropped. A closed hub hands it back.
    #[track_caller]
    pub fn publish(&self, item: T) -> Publish<'_, T> {
        self.publish_at(item, Location::caller())
    }

    pub(super) fn publish_at(&self, item: T, site: Site) -> Publish<'_, T> {
        let stage = Stage::Queued(self.0.turn.acquire_at(1, site));
        Publish { hub: self, site, item: Some(item), stage }
    }

    /// Publishes `item` if every subscriber has room and no other publisher is at work.
    pub fn try_publish(&self, item: T) -> Result<usize, TrySendError<T>> {
        if let Some(mut round) = self.0.turn.try_acquire(1).and_then(|turn| self.round(turn))
            && round.has_room(None)
        {
            return Ok(self.deliver(&round, item));
        }
        Err(if self.is_closed() { TrySendError::Closed(item) } else { TrySendError::Full(item) })
    }

    /// [`publish`](Self::publish) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber.
    #[track_caller]
    pub fn publish_blocking(&self, item: T) -> Result<usize, SendError<T>> {
        blocking::block_outside_fiber("Hub::publish_blocking", self.publish(item))
    }

    fn round(&self, turn: Permit) -> Option<Round<T>> {
        Some(Round { outlets: self.outlets()?, checked: 0, watcher: None, _turn: turn })
    }

    fn deliver(&self, round: &Round<T>, item: T) -> usize {
        let copies = std::iter::repeat_n(item, round.outlets.len());
        let sent = round.outlets.iter().zip(copies).map(|(sender, copy)| sender.force_send(copy));
        let reached = sent.filter(|&sent| sent).count();
        if reached < round.outlets.len() {
            self.prune();
        }
        reached
    }
}

impl<T> Clone for Hub<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for Hub<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub")
            .field("capacity", &self.0.capacity)
            .field("subscribers", &self.subscribers())
            .field("closed", &self.is_closed())
            .finish()
    }
}

/// One publisher's turn.
struct Round<T> {
    outlets: Outlets<T>,
    /// How many outlets are known to have room. `watcher` belongs to the next.
    checked: usize,
    watcher: Option<Key>,
    _turn: Permit,
}

impl<T> Round<T> {
    fn has_room(&mut self, waker: Option<&Waker>) -> bool {
        while let Some(sender) = self.outlets.get(self.checked) {
            if !sender.watch_for_room(&mut self.watcher, waker) {
                return false;
            }
            self.checked += 1;
        }
        true
    }
}

impl<T> Drop for Round<T> {
    fn drop(&mut self) {
        if self.watcher.is_some() {
            self.outlets[self.checked].watch_for_room(&mut self.watcher, None);
        }
    }
}

/// The future of [`Hub::publish`]. If it is dropped while it waits, no subscriber gets the item.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Publish<'a, T> {
    hub: &'a Hub<T>,
    site: Site,
    item: Option<T>,
    stage: Stage<'a, T>,
}

enum Stage<'a, T> {
    Queued(Acquire<'a>),
    Working(Round<T>),
    Finished,
}

impl<T> Publish<'_, T> {
    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Send, &*self.hub.0, self.site)
    }
}

impl<T> Unpin for Publish<'_, T> {}

impl<T: Clone> Future for Publish<'_, T> {
    type Output = Result<usize, SendError<T>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (hub, wait) = (self.hub, self.wait());
        if let Stage::Queued(acquire) = &mut self.stage {
            let turn = ready!(acquire.poll_as(wait, cx));
            self.stage = hub.round(turn).map_or(Stage::Finished, Stage::Working);
        }
        let mut is_open = false;
        if let Stage::Working(round) = &mut self.stage {
            let has_room = round.has_room(Some(cx.waker()));
            // Read after the waker is in place, so that a close cannot slip in between.
            is_open = !hub.is_closed();
            if is_open && !has_room {
                turn::note_wait(wait, cx.waker());
                return Poll::Pending;
            }
        }
        let item = self.item.take().expect("a publish was polled after it had completed");
        Poll::Ready(match std::mem::replace(&mut self.stage, Stage::Finished) {
            Stage::Working(round) if is_open => Ok(hub.deliver(&round, item)),
            _ => Err(SendError(item)),
        })
    }
}

impl<T> Drop for Publish<'_, T> {
    fn drop(&mut self) {
        if !matches!(self.stage, Stage::Finished) {
            turn::forget_wait(WaitKind::Send, self.wait().target);
        }
    }
}

impl<T> fmt::Debug for Publish<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publish").field("hub", self.hub).finish_non_exhaustive()
    }
}
