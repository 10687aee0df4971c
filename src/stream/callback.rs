use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;

use super::FiberStream;
use crate::cause::{Cause, Exit};
use crate::channel::{self, Receiver, SendError, SendFuture, Sender, TrySendError};
use crate::fiber::{Effect, IntoEffect};
use crate::wait::blocking;

/// Makes a stream of what a callback API delivers, with room for `capacity` items.
///
/// At the first poll, `register` subscribes with the [`Feed`] and returns the canceller that
/// unsubscribes. That runs once, masked, however the subscription ends: by [`Feed::end`] or
/// [`Feed::fail`], by the drop of every feed or of the stream, or by a shutdown. The feed is closed
/// first, so the canceller may wait for a thread that was blocked on it.
///
/// ```
/// use fibrant::{Effect, stream, wait_for_cleanup};
/// use futures::{StreamExt, TryStreamExt};
///
/// let ticks = stream::from_callback(8, |feed| {
///     let ticker = std::thread::Builder::new().spawn(move || (0..).try_for_each(|n| feed.send_blocking(n)))?;
///     Ok::<_, std::io::Error>(Effect::blocking(|_| Ok(ticker.join())).map(drop))
/// });
/// futures::executor::block_on(async {
///     assert_eq!(ticks.take(3).try_collect::<Vec<u64>>().await?, [0, 1, 2]);
///     wait_for_cleanup().await; // the thread has ended
///     Ok::<(), std::io::Error>(())
/// })?;
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// If `capacity` is zero.
///
/// # Cancel safety
/// `next()` is cancel safe. Dropping the stream unsubscribes, and drops the unread items.
#[doc(alias = "asyncPush")]
#[track_caller]
pub fn from_callback<T, E, C>(
    capacity: usize,
    register: impl FnOnce(Feed<T, E>) -> Result<C, E> + Send + 'static,
) -> FiberStream<T, E>
where
    T: Send + 'static,
    E: Debug + Send + 'static,
    C: IntoEffect<(), Infallible>,
{
    assert!(capacity > 0, "`from_callback` needs a `capacity` of at least one");
    let site = Location::caller();
    let subscribe = move |items: Sender<T>| {
        let (ending, errors) = channel::bounded(1);
        let feed = Feed { items: items.clone(), ending };
        let ended =
            errors.recv_effect().flat_map(|error| error.map_or_else(Effect::unit, Effect::fail));
        let subscription = Effect::checked_step(site, move |run| {
            let cancel = match register(feed) {
                Ok(cancel) => Effect::built(cancel, site),
                Err(error) => return Effect::fail(error),
            };
            // In this same step, so that no interruption comes between the two.
            run.on_return(move |exit: Exit<(), E>, run| {
                items.close();
                run.finalize(exit, cancel, Cause::widen)
            });
            ended
        });
        subscription.then(site, move |exit, _| Effect::done(with_unread_error(exit, &errors)))
    };
    FiberStream::new(capacity, subscribe, site)
}

/// An error that a feed accepted must not vanish because the wait for it was interrupted.
fn with_unread_error<E>(exit: Exit<(), E>, errors: &Receiver<E>) -> Exit<(), E> {
    errors.close();
    match errors.try_recv() {
        Ok(error) => Err(Cause::fail(error).after(exit.err())),
        Err(_) => exit,
    }
}

/// A callback's end of a [`from_callback`] stream, for use from any thread.
///
/// A call that the stream refuses gets its argument back. Dropping the last clone ends the stream.
pub struct Feed<T, E = Infallible> {
    items: Sender<T>,
    /// It carries the error, or is closed without one.
    ending: Sender<E>,
}

impl<T, E> Feed<T, E> {
    /// Waits for room, and adds `item` to the stream.
    ///
    /// # Cancel safety
    /// As for [`Sender::send`]: the item has either been delivered or is dropped.
    #[track_caller]
    pub fn send(&self, item: T) -> SendFuture<'_, T> {
        self.items.send(item)
    }

    /// Adds `item` if there is room, for a callback that must not wait.
    pub fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        self.items.try_send(item)
    }

    /// [`send`](Self::send) for a plain thread, which it blocks.
    ///
    /// # Panics
    /// Inside a fiber, and so during the registration, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn send_blocking(&self, item: T) -> Result<(), SendError<T>> {
        blocking::block_outside_fiber("Feed::send_blocking", self.send(item))
    }

    /// Ends the stream after the items that it holds.
    pub fn end(&self) {
        self.ending.close();
        self.items.close();
    }

    /// Ends the stream with `error`, after the items that it holds. It needs no room.
    ///
    /// ```
    /// use fibrant::Effect;
    /// use futures::StreamExt;
    ///
    /// # futures::executor::block_on(async {
    /// let events = fibrant::stream::from_callback(8, |feed| {
    ///     feed.try_send("connected").unwrap();
    ///     feed.fail("reset by peer").unwrap();
    ///     Ok(Effect::unit())
    /// });
    /// assert_eq!(events.collect::<Vec<_>>().await, [Ok("connected"), Err("reset by peer")]);
    /// # });
    /// ```
    pub fn fail(&self, error: E) -> Result<(), E> {
        if self.is_closed() {
            return Err(error);
        }
        let sent = self.ending.try_send(error);
        self.end();
        sent.map_err(TrySendError::into_inner)
    }

    /// Whether the stream has been ended or dropped.
    pub fn is_closed(&self) -> bool {
        self.items.is_closed()
    }
}

impl<T, E> Clone for Feed<T, E> {
    fn clone(&self) -> Self {
        Self { items: self.items.clone(), ending: self.ending.clone() }
    }
}

impl<T, E> Debug for Feed<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Feed").field(&self.items).finish()
    }
}
