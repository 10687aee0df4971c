use std::cell::Cell;
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};

use super::owned::OwnedFiber;
use crate::channel::{self, Receiver, Sender};
use crate::fiber::{Current, Effect, EffectFuture, Maker};
use crate::support::site::Site;
use crate::turn;

thread_local! {
    static ERRORS_GIVEN: Cell<u64> = const { Cell::new(0) };
}

/// How many streams have ended with a typed error on this thread.
///
/// A stage cannot look inside its items. It reads this before and after a poll of its input, to learn
/// through any adapters whether the item is the error of a stage before it.
pub(super) fn errors_given() -> u64 {
    ERRORS_GIVEN.get()
}

/// A stream that a fiber feeds: that of [`from_producer`](super::from_producer),
/// [`from_callback`](super::from_callback) and [`switch_map`](super::switch_map()).
///
/// The fiber starts at the first poll, with the runtime, services, refs and span of the fiber that polls.
/// If no fiber polls, as with the body of a response, it has those of the fiber that made the stream.
///
/// The stream ends once the fiber has, with its finalizers.
/// A failure comes after the items that were sent before it, and acts as in an awaited [`Effect`]:
/// a typed error is the last item. After a defect, `next().await` [never returns](Effect#awaiting):
/// in a fiber the async block that awaits it is dropped, and outside one the panic is resumed.
///
/// Dropping the stream interrupts the fiber. [`wait_for_cleanup`](crate::wait_for_cleanup) waits for its
/// finalizers, and so does the scope in which the stream was dropped. A failure that was not read goes
/// to [`Builder::on_unobserved`](crate::Builder::on_unobserved).
///
/// # Cancel safety
/// `next()` is cancel safe: an item stays in the stream until a poll returns it.
#[must_use = "streams do nothing unless they are polled"]
pub struct FiberStream<T, E = Infallible> {
    // Dropped first, so that the fiber is interrupted by the time it finds the channel closed.
    stage: Stage<E>,
    items: Receiver<T>,
    site: Site,
}

enum Stage<E> {
    Unstarted(Effect<(), E>, Option<Box<Maker>>),
    Running(OwnedFiber<E>),
    /// The fiber's exit, which is awaited as an effect so that it acts like one.
    Ending(EffectFuture<(), E>),
    Finished,
}

impl<T: Send + 'static, E: Debug + Send + 'static> FiberStream<T, E> {
    pub(super) fn new(
        capacity: usize,
        feed: impl FnOnce(Sender<T>) -> Effect<(), E> + Send + 'static,
        site: Site,
    ) -> Self {
        let (sender, items) = channel::bounded(capacity);
        let closer = sender.clone();
        let work = Effect::scoped(|_| feed(sender)).then(site, move |exit, _| {
            // A sender may have escaped to something that outlives the fiber.
            closer.close();
            Effect::done(exit)
        });
        Self { stage: Stage::Unstarted(work, Maker::current()), items, site }
    }
}

impl<T, E> Unpin for FiberStream<T, E> {}

impl<T, E: Debug + Send + 'static> Stream for FiberStream<T, E> {
    type Item = Result<T, E>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T, E>>> {
        let Self { stage, items, site } = self.get_mut();
        loop {
            match stage {
                Stage::Unstarted(work, maker) => {
                    let work = std::mem::replace(work, Effect::unit());
                    *stage = Stage::Running(OwnedFiber::start(work, maker.take(), site));
                }
                Stage::Running(OwnedFiber(fiber)) => {
                    Current::with(|consumer| {
                        consumer.map(|consumer| consumer.rely_on(&fiber.record))
                    });
                    if !items.is_terminated()
                        && let Some(item) = ready!(items.poll_next_at(Some(site), cx))
                    {
                        return Poll::Ready(Some(Ok(item)));
                    }
                    // A yield after the exit is taken would let a drop lose it.
                    ready!(turn::poll_allowed(cx));
                    let exit = ready!(fiber.poll_exit(site, cx.waker()));
                    *stage = Stage::Ending(EffectFuture::of_exit(exit, site));
                }
                Stage::Ending(exit) => {
                    let result = ready!(Pin::new(exit).poll(cx));
                    *stage = Stage::Finished;
                    ERRORS_GIVEN.set(errors_given() + u64::from(result.is_err()));
                    return Poll::Ready(result.err().map(Err));
                }
                Stage::Finished => return turn::poll_budget(cx).map(|()| None),
            }
        }
    }
}

impl<T, E: Debug + Send + 'static> FusedStream for FiberStream<T, E> {
    fn is_terminated(&self) -> bool {
        matches!(self.stage, Stage::Finished)
    }
}

impl<T, E> Debug for FiberStream<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fiber = if let Stage::Running(owned) = &self.stage { Some(&owned.0) } else { None };
        f.debug_struct("FiberStream")
            .field("fiber", &fiber)
            .field("buffered", &self.items.len())
            .finish()
    }
}
