//! Channel operations as effects. Each holds a clone of its handle until it ends.

use std::fmt::Debug;
use std::panic::Location;

use super::{Receiver, Recv, RecvMany, SendError, SendFuture, Sender};
use crate::fiber::Effect;

impl<T: Send + 'static> Sender<T> {
    /// [`send`](Self::send) as an effect. The channel has a sender for as long as it exists.
    ///
    /// ```
    /// use fibrant::{Effect, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::bounded(1);
    /// assert_eq!(Effect::succeed(7).flat_map(move |n| tx.send_effect(n)).await, Ok(()));
    /// assert_eq!(rx.try_recv(), Ok(7));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// As for [`send`](Self::send): the item has either been delivered or is dropped.
    #[track_caller]
    pub fn send_effect(&self, value: T) -> Effect<(), SendError<T>> {
        let (sender, site) = (self.clone(), Location::caller());
        Effect::new(async move { SendFuture::new(&sender.shared, value, site).await })
    }
}

impl<T: Send + 'static> Receiver<T> {
    /// [`recv`](Self::recv) as an effect, which never fails.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, channel, testing::TestRuntime};
    ///
    /// let (tx, rx) = channel::unbounded();
    /// let next = || -> Effect<_> { rx.recv_effect().timeout(Duration::from_secs(1)) };
    /// let runtime = TestRuntime::new(0);
    /// assert_eq!(runtime.block_on(next()), Ok(None));
    /// tx.try_send(7).unwrap();
    /// assert_eq!(runtime.block_on(next()), Ok(Some(Some(7))));
    /// ```
    ///
    /// # Cancel safety
    /// An interruption or a timeout loses no item. The loser of a [race](Effect::race) may have
    /// taken one, which is dropped, so [`select`](crate::select::select) over [`recv`](Self::recv)
    /// instead.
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
    ///
    /// # Cancel safety
    /// As for [`recv_effect`](Self::recv_effect).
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
