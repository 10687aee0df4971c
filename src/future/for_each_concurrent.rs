//! A body for each item of a stream, a few at a time.

use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use pin_project_lite::pin_project;

use super::for_each::{ForEach, Items};
use crate::cause::{AnyError, Cause, Origin};
use crate::fiber::{Borrowing, Current, NestedBlock};
use crate::support::shim::Mutex;

/// Runs `f` on each item of `stream`, at most `limit` at a time.
///
/// It takes an item only when there is room to run it, and keeps nothing of those that have ended. So the
/// stream may be endless. The first failure interrupts the other bodies and the stream, and is returned
/// once they have cleaned up. No item starts after it. Each body is a scope, and so is the stream. This is
/// [`for_each_n`](super::for_each_n) for items that come over time.
///
/// ```
/// use fibrant::{channel, future, sync::Ref};
///
/// # futures::executor::block_on(async {
/// let (orders, inbox) = channel::unbounded();
/// ["3", "4"].into_iter().for_each(|order| orders.try_send(order).unwrap());
/// drop(orders);
///
/// let total = Ref::new(0);
/// let add = async |order: &str| order.parse().map(|n: u32| total.update(|total| *total += n));
/// assert_eq!(future::for_each_concurrent(inbox, 8, add).await, Ok(()));
/// assert_eq!(total.get(), 7);
/// # });
/// ```
///
/// # Panics
/// If `limit` is zero.
///
/// # Cancel safety
/// Dropping it drops the running bodies, and the stream. Pass `&mut stream` to keep the items that have not
/// been taken.
#[doc(alias = "try_for_each_concurrent")]
#[track_caller]
pub fn for_each_concurrent<T, E, I, F>(
    stream: impl Stream<Item = T>,
    limit: usize,
    f: impl FnMut(T) -> I,
) -> impl Future<Output = Result<(), E>>
where
    I: IntoFuture<Output = Result<(), E>, IntoFuture = F>,
    F: Future<Output = Result<(), E>>,
{
    assert!(limit > 0, "`future::for_each_concurrent` needs a `limit` of at least one");
    let (site, next) = (Location::caller(), Arc::new(Mutex::new(Next::Unwanted)));
    let reader = Box::pin(NestedBlock::new(Reader { stream, next: Arc::clone(&next) }, site));
    let form = ForEach::<_, _, F, (), E, ()>::new(Streamed { reader, next }, limit, f, (), site);
    Borrowing::new("future::for_each_concurrent", form, site)
}

/// The stream is read by a body of its own, so that the effects inside it are stopped and clean up as
/// those of any body do.
struct Streamed<S, T> {
    reader: Pin<Box<NestedBlock<Reader<S, T>, ()>>>,
    next: Arc<Mutex<Next<T>>>,
}

enum Next<T> {
    Unwanted,
    Wanted,
    Taken(T),
    /// The stream is being stopped, and is polled only for the cleanup inside it.
    Draining,
}

impl<S: Stream<Item = T>, T> Streamed<S, T> {
    /// A stream with no cleanup is left unpolled, so that one which is borrowed keeps its items.
    fn drain_if_needed(&self) {
        if self.reader.needs_cleanup() {
            let _unwanted = std::mem::replace(&mut *self.next.lock(), Next::Draining);
        }
    }
}

impl<S: Stream<Item = T>, T> Items for Streamed<S, T> {
    type Item = T;

    fn may_have_more(&self) -> bool {
        true
    }

    fn poll_next(
        &mut self,
        is_wanted: bool,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<T>, Cause<AnyError>>> {
        if is_wanted {
            *self.next.lock() = Next::Wanted;
        } else if fiber.interruption().is_some() {
            self.drain_if_needed();
        }
        if let Poll::Ready(ending) = self.reader.as_mut().poll(fiber, cx) {
            return Poll::Ready(ending.into_result().map(|_| None));
        }
        let mut next = self.next.lock();
        match std::mem::replace(&mut *next, Next::Unwanted) {
            Next::Taken(item) if is_wanted => return Poll::Ready(Ok(Some(item))),
            other => *next = other,
        }
        Poll::Pending
    }

    fn stop(&mut self, fiber: &Current) -> bool {
        self.drain_if_needed();
        self.reader.as_mut().stop(Origin::Discarded, fiber);
        !self.reader.is_done()
    }
}

pin_project! {
    /// Ready at the end of the stream. After each item it is pending, with no wake-up: its owner polls it
    /// when it wants another.
    struct Reader<S, T> {
        #[pin]
        stream: S,
        next: Arc<Mutex<Next<T>>>,
    }
}

impl<S: Stream<Item = T>, T> Future for Reader<S, T> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        let is_wanted = match *this.next.lock() {
            Next::Wanted => true,
            Next::Draining => false,
            Next::Unwanted | Next::Taken(_) => return Poll::Pending,
        };
        let Some(item) = ready!(this.stream.poll_next(cx)) else { return Poll::Ready(()) };
        if is_wanted {
            *this.next.lock() = Next::Taken(item);
        } else {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }
}
