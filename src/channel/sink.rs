//! A sender as a `Sink`.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::Sink;

use super::{OwnedSlot, ReserveOwned, SendError, Sender};

impl<T> Sender<T> {
    /// Turns this sender into a [`Sink`], for code such as `StreamExt::forward`.
    ///
    /// ```
    /// use futures::{StreamExt, stream};
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = fibrant::channel::bounded(8);
    /// stream::iter([1, 2, 3]).map(Ok).forward(tx.into_sink()).await.unwrap();
    /// assert_eq!(rx.collect::<Vec<_>>().await, [1, 2, 3]);
    /// # });
    /// ```
    #[doc(alias("PollSender", "sink"))]
    pub fn into_sink(self) -> SenderSink<T> {
        SenderSink(Stage::Idle(self))
    }
}

/// A [`Sender`] as a [`Sink`], from [`Sender::into_sink`].
///
/// `poll_ready` [reserves](Sender::reserve) room for one item, and fails if the channel is closed. An
/// item is in the channel as soon as it has been sent, so there is nothing to flush. Closing the sink drops
/// its sender, and so closes the channel only if that was the last.
#[must_use = "sinks do nothing unless they are polled"]
pub struct SenderSink<T>(Stage<T>);

enum Stage<T> {
    Idle(Sender<T>),
    Reserving(ReserveOwned<T>),
    Ready(OwnedSlot<T>),
    Closed,
}

impl<T> Sink<T> for SenderSink<T> {
    type Error = SendError<()>;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let stage = &mut self.get_mut().0;
        *stage = match std::mem::replace(stage, Stage::Closed) {
            Stage::Idle(sender) => Stage::Reserving(sender.reserve_owned()),
            other => other,
        };
        if let Stage::Reserving(reserve) = stage {
            *stage = ready!(Pin::new(reserve).poll(cx)).map_or(Stage::Closed, Stage::Ready);
        }
        Poll::Ready(if matches!(stage, Stage::Closed) { Err(SendError(())) } else { Ok(()) })
    }

    fn start_send(self: Pin<&mut Self>, item: T) -> Result<(), Self::Error> {
        let stage = &mut self.get_mut().0;
        match std::mem::replace(stage, Stage::Closed) {
            Stage::Ready(slot) => *stage = Stage::Idle(slot.send(item)),
            Stage::Closed => return Err(SendError(())),
            _ => {
                panic!("`start_send` was called on a channel's sink before `poll_ready` was ready")
            }
        }
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.get_mut().0 = Stage::Closed;
        Poll::Ready(Ok(()))
    }
}

impl<T> fmt::Debug for SenderSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_closed = matches!(self.0, Stage::Closed);
        f.debug_struct("SenderSink").field("is_closed", &is_closed).finish()
    }
}
