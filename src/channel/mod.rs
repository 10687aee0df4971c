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
pub use slot::{OwnedSlot, Slot};

/// Makes a channel without a buffer: a send waits for a receive.
pub fn rendezvous<T>() -> (Sender<T>, Receiver<T>) {
    bounded(0)
}

/// Makes a channel in which a send waits while `capacity` items are buffered.
///
/// The buffer grows on demand. A capacity of zero makes a [`rendezvous`] channel.
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(shared::Shared::new(capacity));
    (Sender { shared: Arc::clone(&shared) }, Receiver::new(shared))
}

/// Makes a channel in which a send never waits for room.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(shared::UNBOUNDED)
}
