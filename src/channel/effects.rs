//! Channel operations as effects. Each holds a clone of its handle until it ends.

use std::fmt::Debug;
use std::panic::Location;

use super::{Receiver, Recv, RecvMany, SendError, SendFuture, Sender};
use crate::fiber::Effect;

impl<T: Send + 'static> Sender<T> {
    /// [`send`](Self::send) as an effect. The channel has a sender for as long as it exists.
    #[track_caller]
    pub fn send_effect(&self, value: T) -> Effect<(), SendError<T>> {
        let (sender, site) = (self.clone(), Location::caller());
        Effect::new(async move { SendFuture::new(&sender.shared, value, site).await })
    }
}

impl<T: Send + 'static> Receiver<T> {
    /// [`recv`](Self::recv) as an effect, which never fails.
    #[track_caller]
    pub fn recv_effect<E: Debug + Send + 'static>(&self) -> Effect<Option<T>, E> {
        let (receiver, site) = (self.clone(), Location::caller());
        Effect::from_future(async move { Recv::new(&receiver.shared, site).await })
    }

    /// [`recv_many`](Self::recv_many) as an effect, which never fails. An empty batch means that
    /// the channel is closed and drained.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[track_caller]
    pub fn recv_many_effect<E: Debug + Send + 'static>(&self, limit: usize) -> Effect<Vec<T>, E> {
        assert!(limit > 0, "`recv_many_effect` needs a `limit` of at least one");
        let (receiver, site) = (self.clone(), Location::caller());
        Effect::from_future(async move {
            let mut batch = Vec::new();
            RecvMany::new(Recv::new(&receiver.shared, site), &mut batch, limit).await;
            batch
        })
    }
}
