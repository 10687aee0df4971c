use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::shared::Shared;
use super::state::State;
use super::{SendError, SendFuture, TrySendError};
use crate::select::condition_future;
use crate::support::shim::atomic::Ordering;
use crate::turn::WaitKind;
use crate::wait::blocking;

/// The sending side of a channel. Dropping the last clone closes the channel.
#[doc(alias = "Enqueue")]
pub struct Sender<T> {
    pub(super) shared: Arc<Shared<T>>,
}

impl<T> Sender<T> {
    /// Sends `value`, waiting for room or for a receiver. A closed channel hands it back.
    ///
    /// ```
    /// use fibrant::{channel, channel::SendError};
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::bounded(8);
    /// assert_eq!(tx.send("hello").await, Ok(()));
    /// drop(rx);
    /// assert_eq!(tx.send("anyone?").await, Err(SendError("anyone?")));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is not cancel safe: if the future is dropped while it waits, the item has either
    /// been delivered or is dropped. To keep the item, [`reserve`](Self::reserve) room first, or
    /// call [`SendFuture::cancel`].
    #[doc(alias = "offer")]
    #[inline]
    #[track_caller]
    pub fn send(&self, value: T) -> SendFuture<'_, T> {
        SendFuture::new(&self.shared, value, Location::caller())
    }

    /// Sends `value` if that needs no waiting.
    ///
    /// On a rendezvous channel that takes a waiting [`recv`](super::Receiver::recv). A filtered
    /// receive and a stream do not count, since neither is sure to take the item.
    ///
    /// ```
    /// use fibrant::channel::{self, TrySendError};
    ///
    /// let (tx, _rx) = channel::bounded(1);
    /// assert_eq!(tx.try_send(1), Ok(()));
    /// assert_eq!(tx.try_send(2), Err(TrySendError::Full(2)));
    /// ```
    #[inline]
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        self.shared.with(|state, wakes| state.try_send(value, None, wakes))
    }

    /// [`send`](Self::send) for a plain thread, which it blocks.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::rendezvous();
    /// std::thread::spawn(move || tx.send_blocking("from a thread"));
    /// assert_eq!(rx.recv().await, Some("from a thread"));
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[doc(alias = "blocking_send")]
    #[track_caller]
    pub fn send_blocking(&self, value: T) -> Result<(), SendError<T>> {
        blocking::block_outside_fiber("Sender::send_blocking", self.send(value))
    }

    /// Closes the channel for every handle, and says whether it was open.
    ///
    /// Items in the buffer can still be received. Waiting senders get theirs back.
    ///
    /// ```
    /// use fibrant::channel;
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::unbounded();
    /// tx.send("last").await.unwrap();
    /// tx.close();
    /// assert_eq!((rx.recv().await, rx.recv().await), (Some("last"), None));
    /// # });
    /// ```
    #[doc(alias = "shutdown")]
    pub fn close(&self) -> bool {
        self.shared.with(State::close)
    }

    /// Whether the channel is closed. It may still hold items.
    pub fn is_closed(&self) -> bool {
        self.shared.read(State::is_closed)
    }

    /// Waits until the channel is closed, as it is when the last receiver has been dropped.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = fibrant::channel::bounded::<u32>(1);
    /// std::thread::spawn(move || drop(rx));
    /// tx.closed().await;
    /// assert!(tx.try_send(1).unwrap_err().is_closed());
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future changes nothing.
    #[track_caller]
    pub fn closed(&self) -> Closed<'_, T> {
        let condition = self.shared.with(|state, _| {
            Arc::clone(state.cold.get_or_insert_default().on_close.get_or_insert_default())
        });
        Closed::new(self, condition, self.shared.wait(WaitKind::Event, Some(Location::caller())))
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

    /// Whether both handles belong to one channel.
    pub fn same_channel(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

condition_future! {
    /// The future of [`Sender::closed`], and a [`Source`](crate::select::Source).
    Closed waits until Sender<T>: Sender::is_closed
}

impl<T> Clone for Sender<T> {
    #[inline]
    fn clone(&self) -> Self {
        self.shared.senders.fetch_add(1, Ordering::Relaxed);
        Self { shared: Arc::clone(&self.shared) }
    }
}

impl<T> Drop for Sender<T> {
    #[inline]
    fn drop(&mut self) {
        if self.shared.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.close();
        }
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.describe("Sender", f)
    }
}
