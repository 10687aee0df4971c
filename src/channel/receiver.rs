use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::{FusedStream, Stream};

use super::position::RecvPosition;
use super::shared::Shared;
use super::state::State;
use super::{Recv, RecvMany, TryRecvError, recv};
use crate::select::{Attempt, Caller, Filterable, Source};
use crate::support::shim::atomic::Ordering;
use crate::support::site::Site;
use crate::turn::{self, Refused, WaitKind};
use crate::wait::blocking;

/// The receiving side of a channel. Each item goes to one of its clones.
///
/// Dropping the last clone closes the channel and drops the items in it.
///
/// It is a [`Stream`]. A stream is not told when its caller stops waiting, so it holds no place in
/// the queue of receivers: it gets the items for which no [`recv`](Self::recv) is waiting. Its
/// `next()` is cancel safe.
#[doc(alias("ReceiverStream", "Dequeue"))]
pub struct Receiver<T> {
    pub(super) shared: Arc<Shared<T>>,
    /// For its own use as a stream or a source.
    place: RecvPosition,
    refused: Refused,
    ended: bool,
}

impl<T> Receiver<T> {
    pub(super) fn new(shared: Arc<Shared<T>>) -> Self {
        Self { shared, place: RecvPosition::default(), refused: Refused::default(), ended: false }
    }

    /// Waits for the next item. `None` means that the channel is closed and drained.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::bounded(1);
    /// std::thread::spawn(move || (1..=3).try_for_each(|n| tx.send_blocking(n)));
    /// let mut sum = 0;
    /// while let Some(n) = rx.recv().await {
    ///     sum += n;
    /// }
    /// assert_eq!(sum, 6);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is cancel safe: if the future is dropped, no item is lost.
    #[doc(alias = "take")]
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Recv<'_, T> {
        Recv::new(&self.shared, Location::caller())
    }

    /// Takes the next item if that needs no waiting.
    ///
    /// ```
    /// use fibrant::{channel, channel::TryRecvError};
    ///
    /// let (tx, rx) = channel::unbounded();
    /// assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
    /// tx.try_send(7).unwrap();
    /// drop(tx);
    /// assert_eq!(rx.try_recv(), Ok(7));
    /// assert_eq!(rx.try_recv(), Err(TryRecvError::Closed));
    /// ```
    #[doc(alias = "poll")]
    #[inline]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.shared.with(State::try_recv)
    }

    /// [`recv`](Self::recv) for a plain thread, which it blocks.
    ///
    /// ```
    /// use fibrant::{channel, spawn};
    ///
    /// let (tx, rx) = channel::bounded(1);
    /// spawn(tx.send_effect("from a fiber"));
    /// assert_eq!(rx.recv_blocking(), Some("from a fiber"));
    /// ```
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[doc(alias = "blocking_recv")]
    #[track_caller]
    pub fn recv_blocking(&self) -> Option<T> {
        blocking::block_outside_fiber("Receiver::recv_blocking", self.recv())
    }

    /// Waits for an item, then appends up to `limit` to `batch` and counts them. Zero means that
    /// the channel is closed and drained.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = fibrant::channel::unbounded();
    /// (1..=3).for_each(|n| tx.try_send(n).unwrap());
    /// let mut batch = Vec::new();
    /// assert_eq!(rx.recv_many(&mut batch, 2).await, 2);
    /// assert_eq!(batch, [1, 2]);
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    ///
    /// # Cancel safety
    /// This method is cancel safe: if the future is dropped, no item is lost and `batch` is
    /// unchanged.
    #[doc(alias = "takeBetween")]
    #[track_caller]
    pub fn recv_many<'a>(&'a self, batch: &'a mut Vec<T>, limit: usize) -> RecvMany<'a, T> {
        assert!(limit > 0, "`recv_many` needs a `limit` of at least one");
        RecvMany::new(self.recv(), batch, limit)
    }

    /// [`recv_many`](Self::recv_many) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Where [`recv_blocking`](Self::recv_blocking) does, or if `limit` is zero.
    #[track_caller]
    pub fn recv_many_blocking(&self, batch: &mut Vec<T>, limit: usize) -> usize {
        blocking::block_outside_fiber("Receiver::recv_many_blocking", self.recv_many(batch, limit))
    }

    /// Appends to `batch` up to `limit` items that need no waiting, and counts them.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// let (tx, rx) = channel::unbounded();
    /// (1..=3).for_each(|n| tx.try_send(n).unwrap());
    /// let mut batch = Vec::new();
    /// assert_eq!(rx.try_recv_many(&mut batch, 10), 3);
    /// assert_eq!(batch, [1, 2, 3]);
    /// ```
    #[doc(alias("takeUpTo", "takeAll"))]
    pub fn try_recv_many(&self, batch: &mut Vec<T>, limit: usize) -> usize {
        self.shared.with(|state, wakes| recv::drain(state, batch, limit, wakes))
    }

    /// Closes the channel for every handle, and says whether it was open.
    ///
    /// Items in the buffer can still be received. Waiting senders get theirs back.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// let (tx, rx) = channel::unbounded();
    /// tx.try_send("in time").unwrap();
    /// rx.close();
    /// assert!(tx.try_send("too late").is_err());
    /// assert_eq!(rx.try_recv(), Ok("in time"));
    /// ```
    pub fn close(&self) -> bool {
        self.shared.with(State::close)
    }

    /// Whether the channel is closed. It may still hold items.
    pub fn is_closed(&self) -> bool {
        self.shared.read(State::is_closed)
    }

    /// The number of items in the buffer.
    pub fn len(&self) -> usize {
        self.shared.read(State::len)
    }

    /// Whether the buffer is empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether items and slots fill the buffer. That of a rendezvous channel is always full.
    pub fn is_full(&self) -> bool {
        self.shared.read(State::is_full)
    }

    /// The size of the buffer, or `None` if it is unbounded.
    pub fn capacity(&self) -> Option<usize> {
        self.shared.capacity()
    }

    /// The number of senders, counting those that effects and owned slots hold.
    pub fn sender_count(&self) -> usize {
        self.shared.sender_count()
    }

    /// The number of receivers, counting those that effects hold.
    pub fn receiver_count(&self) -> usize {
        self.shared.receiver_count()
    }

    /// How many items a [sliding hub](crate::sync::Hub::sliding) has pushed out of this channel so
    /// far, because it was full. For any other channel it is zero.
    #[doc(alias = "Lagged")]
    pub fn missed(&self) -> u64 {
        self.shared.read(|state| state.cold.as_ref().map_or(0, |cold| cold.missed))
    }

    /// Whether both handles belong to one channel.
    pub fn same_channel(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// Polls it as a stream, which dumps show as waiting at `site`.
    #[inline]
    pub(crate) fn poll_next_at(
        &mut self,
        site: Option<Site>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        let Self { shared, place, refused, ended } = self;
        // Always metered: its place may be left over from a wait that was given up long ago.
        refused.metered_unless(false, site.unwrap_or(Location::caller()), cx, |cx| {
            if let Some(item) = place.watch(shared, Caller::plain(cx.waker()), |_| true) {
                *ended = item.is_none();
                return Poll::Ready(item);
            }
            turn::note_wait(shared.wait(WaitKind::Receive, site), cx.waker());
            Poll::Pending
        })
    }
}

impl<T> Stream for Receiver<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.get_mut().poll_next_at(None, cx)
    }
}

impl<T> FusedStream for Receiver<T> {
    fn is_terminated(&self) -> bool {
        self.ended
    }
}

/// The same as [`recv`](Receiver::recv), for a select that must own its sources.
impl<T> Source for Receiver<T> {
    type Output = Option<T>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Option<T>> {
        self.place.attempt(&self.shared, attempt, attempt.site(), None)
    }

    fn withdraw(&mut self) {
        self.place.leave(&self.shared);
    }
}

impl<T> Filterable for Receiver<T> {
    type Item = T;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&T) -> bool,
    ) -> Option<Option<T>> {
        self.place.attempt(&self.shared, attempt, attempt.site(), Some(accept))
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        self.shared.receivers.fetch_add(1, Ordering::Relaxed);
        Self::new(Arc::clone(&self.shared))
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.place.leave(&self.shared);
        if self.shared.receivers.fetch_sub(1, Ordering::AcqRel) == 1 {
            drop(self.shared.with(State::close_for_good));
        }
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.describe("Receiver", f)
    }
}
