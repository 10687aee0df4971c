use std::fmt::{self, Debug};
use std::panic::Location;

use super::FiberStream;
use crate::channel::Sender;
use crate::fiber::{Effect, IntoEffect};
use crate::time::yield_now;

/// Makes a stream of what `produce` emits from a fiber of its own.
///
/// The producer runs ahead of the consumer by up to `capacity` items. With zero, each
/// [`emit`](Emitter::emit) waits until its item is taken.
///
/// ```
/// use futures::StreamExt;
///
/// let mut pages = fibrant::stream::from_producer(1, |out| async move {
///     out.emit("page 1").await;
///     Err("connection lost")
/// });
/// futures::executor::block_on(async {
///     assert_eq!(pages.next().await, Some(Ok("page 1")));
///     assert_eq!(pages.next().await, Some(Err("connection lost")));
///     assert_eq!(pages.next().await, None);
/// });
/// ```
///
/// # Cancel safety
/// `next()` is cancel safe. Dropping the stream interrupts the producer, and drops the unread
/// items.
#[doc(alias("stream!", "try_stream!", "generator"))]
#[track_caller]
pub fn from_producer<T, E, I>(
    capacity: usize,
    produce: impl FnOnce(Emitter<T>) -> I + Send + 'static,
) -> FiberStream<T, E>
where
    T: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<(), E>,
{
    let site = Location::caller();
    FiberStream::new(capacity, move |items| Effect::built(produce(Emitter(items)), site), site)
}

/// A producer's end of its stream. Clones let the producer's children emit too.
pub struct Emitter<T>(Sender<T>);

impl<T> Emitter<T> {
    /// Waits for room, and adds `item` to the stream.
    ///
    /// There is no error to handle, since a producer whose stream is gone has been interrupted. If it
    /// is masked, the item is dropped and it goes on.
    ///
    /// # Cancel safety
    /// As for [`Sender::send`]: the item has either been delivered or is dropped.
    #[doc(alias = "yield")]
    #[track_caller]
    pub fn emit(&self, item: T) -> impl Future<Output = ()> {
        let send = self.0.send(item);
        async move {
            if send.await.is_err() {
                // The interruption takes effect here, before the producer makes another item.
                yield_now().await;
            }
        }
    }
}

impl<T: Send + 'static> Emitter<T> {
    /// [`emit`](Self::emit) as an effect, which never fails.
    ///
    /// # Cancel safety
    /// As for [`emit`](Self::emit).
    #[track_caller]
    pub fn emit_effect<E: Debug + Send + 'static>(&self, item: T) -> Effect<(), E> {
        let emitter = self.clone();
        Effect::from_future(async move { emitter.emit(item).await })
    }
}

impl<T> Clone for Emitter<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Debug for Emitter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Emitter").field(&self.0).finish()
    }
}
