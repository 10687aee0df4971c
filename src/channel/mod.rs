//! Channels with many senders and many receivers.
//!
//! Their operations are plain futures, which work in a fiber or on any executor. Waiters are served
//! in the order in which they came, and cancelling a receive never loses an item.
//!
//! ```
//! # futures::executor::block_on(async {
//! let (tx, rx) = fibrant::channel::bounded(2);
//! tx.send("one").await.unwrap();
//! drop(tx);
//! assert_eq!(rx.recv().await, Some("one"));
//! assert_eq!(rx.recv().await, None);
//! # });
//! ```

#![doc(alias("mpsc", "mpmc", "Queue"))]

mod effects;
mod error;
#[cfg(all(test, fibrant_loom))]
mod models;
mod outlet;
mod position;
mod receiver;
mod recv;
mod reserve;
mod send;
mod sender;
mod shared;
mod sink;
mod slot;
mod state;

use std::sync::Arc;

pub use error::{SendError, TryRecvError, TrySendError};
pub use receiver::Receiver;
pub use recv::{Recv, RecvMany};
pub use reserve::{Reserve, ReserveOwned};
pub use send::SendFuture;
pub use sender::{Closed, Sender};
pub(crate) use shared::refuse_inside_filter;
pub use sink::SenderSink;
pub use slot::{OwnedSlot, Slot};

/// Makes a channel without a buffer: a send waits for a receive.
///
/// ```
/// use fibrant::channel;
///
/// # futures::executor::block_on(async {
/// let (tx, rx) = channel::rendezvous();
/// assert!(tx.try_send("nobody is waiting").is_err());
/// let (sent, received) = futures::join!(tx.send("by hand"), rx.recv());
/// assert_eq!((sent, received), (Ok(()), Some("by hand")));
/// # });
/// ```
#[doc(alias = "synchronous")]
pub fn rendezvous<T>() -> (Sender<T>, Receiver<T>) {
    bounded(0)
}

/// Makes a channel in which a send waits while `capacity` items are buffered.
///
/// The buffer grows on demand. A capacity of zero makes a [`rendezvous`] channel.
///
/// ```
/// use fibrant::channel;
///
/// # futures::executor::block_on(async {
/// let (tx, rx) = channel::bounded(1);
/// tx.send(1).await.unwrap();
/// assert!(tx.is_full());
/// assert_eq!(rx.recv().await, Some(1));
/// # });
/// ```
#[doc(alias("channel", "sync_channel"))]
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(shared::Shared::new(capacity));
    (Sender { shared: Arc::clone(&shared) }, Receiver::new(shared))
}

/// Makes a channel in which a send never waits for room.
///
/// ```
/// use fibrant::channel;
///
/// let (tx, rx) = channel::unbounded();
/// (0..1000).for_each(|n| tx.try_send(n).unwrap());
/// assert_eq!(rx.len(), 1000);
/// ```
#[doc(alias = "unbounded_channel")]
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(shared::UNBOUNDED)
}
