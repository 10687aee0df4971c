//! A hub is one bounded channel for each subscriber.
//!
//! A publisher holds on to the senders while it works: a subscriber's channel closes when its sender
//! is dropped, and so never halfway through an item.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::publish::{Publish, Turns};
use crate::channel::{self, Receiver, SendError, Sender, TrySendError};
use crate::select::condition_future;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::wait_list::locked;
use crate::turn::{Wait, WaitKind};
use crate::wait::{Condition, blocking};

pub(super) type Outlets<T> = Arc<Vec<Sender<T>>>;

/// Gives each item to every subscriber, in one order.
///
/// Publishers go at the pace of the slowest subscriber, unless the hub is [`sliding`](Self::sliding).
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
#[doc(alias("broadcast", "PubSub", "Topic"))]
pub struct Hub<T>(Arc<Inner<T>>);

struct Inner<T> {
    capacity: usize,
    /// A sliding hub has none, since its publishers never wait.
    turns: Option<Arc<Turns>>,
    /// `None` once the hub is closed.
    outlets: Mutex<Option<Outlets<T>>>,
    /// Held while one item goes out, so that all subscribers get one order. It guards an empty list,
    /// whose allocation serves for the copies of the next item.
    delivery: Mutex<Vec<Option<T>>>,
    /// Notified as a subscriber leaves, and as the hub closes.
    departures: Arc<Condition>,
}

impl<T> Hub<T> {
    /// Makes a hub whose subscribers may each fall `capacity` items behind.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn new(capacity: usize) -> Self {
        Self::with_turns(capacity, Some(Turns::new()))
    }

    /// Makes a hub whose publishers never wait. A subscriber that is `capacity` items behind loses
    /// its oldest item to each new one, and [`Receiver::missed`] counts those.
    ///
    /// ```
    /// let prices = fibrant::sync::Hub::sliding(2);
    /// let slow = prices.subscribe();
    /// for price in 1..=5 {
    ///     prices.try_publish(price).unwrap();
    /// }
    /// assert_eq!((slow.missed(), slow.try_recv(), slow.try_recv()), (3, Ok(4), Ok(5)));
    /// ```
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[doc(alias = "broadcast")]
    #[track_caller]
    pub fn sliding(capacity: usize) -> Self {
        Self::with_turns(capacity, None)
    }

    #[track_caller]
    fn with_turns(capacity: usize, turns: Option<Arc<Turns>>) -> Self {
        assert!(capacity > 0, "a hub needs a `capacity` of at least one");
        let outlets = Mutex::new(Some(Outlets::default()));
        let (delivery, departures) = (Mutex::default(), Arc::default());
        Self(Arc::new(Inner { capacity, turns, outlets, delivery, departures }))
    }

    /// Gives a receiver of every item whose publishing starts from now on.
    ///
    /// Clones of that receiver share its items. Drop or close it to unsubscribe.
    ///
    /// ```
    /// use fibrant::sync::Hub;
    ///
    /// let news = Hub::new(16);
    /// news.try_publish("before").unwrap();
    /// let reader = news.subscribe();
    /// news.try_publish("after").unwrap();
    /// assert_eq!(reader.try_recv(), Ok("after"));
    /// ```
    pub fn subscribe(&self) -> Receiver<T> {
        let (sender, receiver) = channel::bounded(self.0.capacity);
        sender.notify_on_close(Arc::clone(&self.0.departures));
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

    /// The number of items that the slowest subscriber has yet to receive.
    pub fn len(&self) -> usize {
        let longest = |outlets: Outlets<T>| {
            outlets.iter().filter(|tx| !tx.is_closed()).map(Sender::len).max()
        };
        self.outlets().and_then(longest).unwrap_or(0)
    }

    /// Whether every subscriber has received every item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many items a subscriber may fall behind.
    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    /// Refuses further items, and says whether the hub was open. Subscribers can drain what they have.
    pub fn close(&self) -> bool {
        let Some(_outlets) = self.0.outlets.lock().take() else { return false };
        if let Some(turns) = self.turns() {
            turns.open_to_all();
        }
        self.0.departures.notify();
        true
    }

    /// Whether the hub is closed.
    pub fn is_closed(&self) -> bool {
        self.0.outlets.lock().is_none()
    }

    /// Waits until an item would reach nobody: the hub is closed, or it has no subscriber. That is
    /// at once if none has subscribed yet.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let news = fibrant::sync::Hub::<String>::new(16);
    /// let subscriber = news.subscribe();
    /// std::thread::spawn(move || drop(subscriber));
    /// news.closed().await;
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future changes nothing.
    #[track_caller]
    pub fn closed(&self) -> HubClosed<'_, T> {
        let wait = self.wait(WaitKind::Event, Location::caller());
        HubClosed::new(self, Arc::clone(&self.0.departures), wait)
    }

    fn reaches_nobody(&self) -> bool {
        self.outlets().is_none_or(|outlets| outlets.iter().all(Sender::is_closed))
    }

    pub(super) fn wait(&self, kind: WaitKind, site: Site) -> Wait {
        Wait::on(kind, &*self.0, site)
    }

    pub(super) fn turns(&self) -> Option<&Arc<Turns>> {
        self.0.turns.as_ref()
    }

    pub(super) fn outlets(&self) -> Option<Outlets<T>> {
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
    /// Waits until every subscriber has room, gives them all `item`, and returns how many they are.
    ///
    /// With no subscriber the item is dropped. A closed hub hands it back. If `clone` panics, no
    /// subscriber gets the item.
    ///
    /// ```
    /// use fibrant::sync::Hub;
    ///
    /// # futures::executor::block_on(async {
    /// let news = Hub::new(1);
    /// let slow = news.subscribe();
    /// assert_eq!(news.publish("first").await, Ok(1));
    /// let (published, read) = futures::join!(news.publish("waits for room"), slow.recv());
    /// assert_eq!((published, read), (Ok(1), Some("first")));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is not cancel safe: if the future is dropped while it waits, no subscriber gets
    /// the item, and the item is dropped. It never reaches only some of them.
    #[track_caller]
    pub fn publish(&self, item: T) -> Publish<'_, T> {
        Publish::new(self, item, Location::caller())
    }

    /// Publishes `item` if every subscriber has room and no other publisher is at work. A sliding hub
    /// takes it unless it is closed.
    ///
    /// ```
    /// use fibrant::channel::TrySendError;
    /// use fibrant::sync::Hub;
    ///
    /// let news = Hub::new(1);
    /// let _slow = news.subscribe();
    /// assert_eq!(news.try_publish("first"), Ok(1));
    /// assert_eq!(news.try_publish("second"), Err(TrySendError::Full("second")));
    /// ```
    pub fn try_publish(&self, item: T) -> Result<usize, TrySendError<T>> {
        let turn = self.turns().map(Turns::try_take);
        let Some(outlets) = self.outlets() else { return Err(TrySendError::Closed(item)) };
        match &turn {
            Some(turn) if turn.is_none() || outlets.iter().any(Sender::lacks_room) => {
                Err(TrySendError::Full(item))
            }
            _ => Ok(self.deliver(&outlets, item)),
        }
    }

    /// [`publish`](Self::publish) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn publish_blocking(&self, item: T) -> Result<usize, SendError<T>> {
        blocking::block_outside_fiber("Hub::publish_blocking", self.publish(item))
    }

    pub(super) fn deliver(&self, outlets: &[Sender<T>], item: T) -> usize {
        channel::refuse_inside_filter();
        let mut copies = std::mem::take(&mut *self.0.delivery.lock());
        // All are made before any is sent, since `clone` may panic.
        copies.extend(std::iter::repeat_n(item, outlets.len()).map(Some));
        let slides = self.turns().is_none();
        let reached = locked(&self.0.delivery, |_, wakes| {
            let sent = outlets
                .iter()
                .zip(&mut copies)
                .map(|(tx, copy)| tx.force_send(copy, slides, wakes));
            sent.filter(|&sent| sent).count()
        });
        // Outside the lock, since this drops the items that were refused or pushed out.
        copies.clear();
        *self.0.delivery.lock() = copies;
        if reached < outlets.len() {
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

condition_future! {
    /// The future of [`Hub::closed`], and a [`Source`](crate::select::Source).
    HubClosed waits until Hub<T>: Hub::reaches_nobody
}
