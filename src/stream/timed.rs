//! Stream adapters that go by the clock.

use std::fmt::{self, Debug};
use std::mem;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::{FusedStream, Stream};
use pin_project_lite::pin_project;

use crate::support::site::Site;
use crate::time::{Instant, Sleep, now, sleep_from};
use crate::turn;

/// Items taken from an input that never waits before the thread is given up.
const ITEMS_PER_YIELD: u8 = 128;

/// How long an input that never waits is still read after a deadline. So items that have arrived already
/// are taken even with a limit of zero, or in a poll that comes late.
const SLACK: Duration = Duration::from_millis(1);

/// Adapters that go by the clock, for any [`Stream`]. They follow virtual time.
///
/// They run in place, so the stream need be neither `Send` nor `'static`. Items pass through as they
/// are: an `Err` is an item like any other.
///
/// ```
/// use std::time::Duration;
/// use fibrant::stream::TimedStreamExt;
/// use futures::{StreamExt, executor::block_on, stream};
///
/// let batches = stream::iter(1..=5).batched(2, Duration::from_secs(1));
/// assert_eq!(block_on(batches.collect::<Vec<_>>()), [vec![1, 2], vec![3, 4], vec![5]]);
/// ```
pub trait TimedStreamExt: Stream {
    /// Gathers items, and gives a batch when it has `size` of them, `limit` after its first, or when the
    /// input ends. No batch is empty. If the input is computing an item when the limit passes, that item is
    /// the batch's last.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::stream::TimedStreamExt;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Effect, channel};
    /// use futures::StreamExt;
    ///
    /// let (tx, rows) = channel::unbounded();
    /// (1..=3).for_each(|row| tx.try_send(row).unwrap());
    /// let batches = rows.batched(2, Duration::from_secs(1)).take(2).collect::<Vec<_>>();
    /// // The second batch never fills, and is given after a second.
    /// assert_eq!(
    ///     TestRuntime::new(0).block_on(Effect::infallible(batches)),
    ///     Ok(vec![vec![1, 2], vec![3]])
    /// );
    /// ```
    ///
    /// # Cancel safety
    /// A `next()` that is dropped leaves the batch so far, and its deadline, in the stream.
    ///
    /// # Panics
    /// If `size` is zero.
    #[doc(alias("chunks_timeout", "groupedWithin", "groupWithin"))]
    #[track_caller]
    fn batched(self, size: usize, limit: Duration) -> Batched<Self>
    where
        Self: Sized,
    {
        assert!(size > 0, "the `size` of a batch must be at least 1");
        let deadline = sleep_from(limit, Location::caller());
        Batched { input: Input::new(self), batch: Vec::new(), size, limit, deadline }
    }

    /// Gives every item, the first at once and each later one at least `gap` after the one before.
    ///
    /// It does not read ahead, so it sees the end of the input only after a gap, unless
    /// [`size_hint`](Stream::size_hint) tells it sooner.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::stream::TimedStreamExt;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::Effect;
    /// use futures::StreamExt;
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// let calls = futures::stream::iter(0..3).throttled(Duration::from_secs(2));
    /// let seconds = calls.map(move |_| start.elapsed().as_secs()).collect::<Vec<_>>();
    /// assert_eq!(runtime.block_on(Effect::infallible(seconds)), Ok(vec![0, 2, 4]));
    /// ```
    ///
    /// # Cancel safety
    /// A `next()` that is dropped has taken no item, and does not start the gap again.
    #[doc(alias("throttle", "metered"))]
    #[track_caller]
    fn throttled(self, gap: Duration) -> Throttled<Self>
    where
        Self: Sized,
    {
        let pause = sleep_from(gap, Location::caller());
        Throttled { input: Input::new(self), gap, pause, is_pausing: false }
    }

    /// Gives an item once `quiet` has passed with no newer one. A newer one replaces it. When the input
    /// ends, the last item is given at once.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::stream::TimedStreamExt;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Effect, channel};
    /// use futures::StreamExt;
    ///
    /// let (keys, typed) = channel::unbounded();
    /// for text in ["f", "fi", "fib"] {
    ///     keys.try_send(text).unwrap();
    /// }
    /// let searches = typed.debounced(Duration::from_millis(300)).take(1).collect::<Vec<_>>();
    /// assert_eq!(TestRuntime::new(0).block_on(Effect::infallible(searches)), Ok(vec!["fib"]));
    /// ```
    ///
    /// # Cancel safety
    /// A `next()` that is dropped leaves the latest item, and its deadline, in the stream.
    #[doc(alias = "debounce")]
    #[track_caller]
    fn debounced(self, quiet: Duration) -> Debounced<Self>
    where
        Self: Sized,
    {
        let deadline = sleep_from(quiet, Location::caller());
        Debounced { input: Input::new(self), latest: None, quiet, deadline }
    }
}

impl<S: Stream + ?Sized> TimedStreamExt for S {}

pin_project! {
    /// A stream that is not polled after its end, and that yields now and then if it is always ready.
    ///
    /// It keeps its own count, as there is no budget outside a fiber or a tokio task.
    struct Input<S> {
        #[pin]
        stream: S,
        has_ended: bool,
        streak: u8,
        site: Site,
    }
}

impl<S: Stream> Input<S> {
    #[track_caller]
    fn new(stream: S) -> Self {
        Self { stream, has_ended: false, streak: 0, site: Location::caller() }
    }

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let this = self.project();
        if *this.has_ended {
            return turn::poll_budget(cx).map(|()| None);
        }
        let streak = mem::take(this.streak);
        if streak == ITEMS_PER_YIELD {
            turn::note_yield(this.site);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let item = ready!(turn::metered(cx, |cx| this.stream.poll_next(cx)));
        (*this.streak, *this.has_ended) = (streak + 1, item.is_none());
        Poll::Ready(item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        if self.has_ended { (0, Some(0)) } else { self.stream.size_hint() }
    }
}

/// Whether the input has taken so long, in a poll that began at `start`, that `deadline` is overdue.
fn is_overdue(deadline: &Sleep, start: Instant) -> bool {
    now().duration_since(deadline.deadline().max(start)) > SLACK
}

pin_project! {
    /// The stream of [`TimedStreamExt::batched`].
    #[must_use = "streams do nothing unless they are polled"]
    pub struct Batched<S: Stream> {
        #[pin]
        input: Input<S>,
        batch: Vec<S::Item>,
        size: usize,
        limit: Duration,
        deadline: Sleep,
    }
}

impl<S: Stream> Stream for Batched<S> {
    type Item = Vec<S::Item>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let (mut this, start) = (self.project(), now());
        while this.batch.len() < *this.size {
            match this.input.as_mut().poll_next(cx) {
                Poll::Ready(Some(item)) => {
                    if this.batch.is_empty() {
                        this.deadline.restart(*this.limit);
                    }
                    this.batch.push(item);
                    if is_overdue(this.deadline, start) {
                        break;
                    }
                }
                Poll::Ready(None) => break,
                Poll::Pending if this.batch.is_empty() => return Poll::Pending,
                Poll::Pending => {
                    ready!(Pin::new(&mut *this.deadline).poll(cx));
                    break;
                }
            }
        }
        this.deadline.withdraw();
        Poll::Ready(Some(mem::take(this.batch)).filter(|batch| !batch.is_empty()))
    }
}

impl<S: Stream> FusedStream for Batched<S> {
    fn is_terminated(&self) -> bool {
        self.input.has_ended
    }
}

impl<S: Stream> Debug for Batched<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batched")
            .field("size", &self.size)
            .field("limit", &self.limit)
            .field("gathered", &self.batch.len())
            .finish_non_exhaustive()
    }
}

pin_project! {
    /// The stream of [`TimedStreamExt::throttled`].
    #[must_use = "streams do nothing unless they are polled"]
    pub struct Throttled<S> {
        #[pin]
        input: Input<S>,
        gap: Duration,
        pause: Sleep,
        is_pausing: bool,
    }
}

impl<S: Stream> Stream for Throttled<S> {
    type Item = S::Item;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let this = self.project();
        if *this.is_pausing && this.input.size_hint().1 != Some(0) {
            ready!(Pin::new(&mut *this.pause).poll(cx));
            *this.is_pausing = false;
        }
        let item = ready!(this.input.poll_next(cx));
        this.pause.restart(*this.gap);
        *this.is_pausing = true;
        Poll::Ready(item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.input.size_hint()
    }
}

impl<S: Stream> FusedStream for Throttled<S> {
    fn is_terminated(&self) -> bool {
        self.input.has_ended
    }
}

impl<S> Debug for Throttled<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Throttled").field("gap", &self.gap).finish_non_exhaustive()
    }
}

pin_project! {
    /// The stream of [`TimedStreamExt::debounced`].
    #[must_use = "streams do nothing unless they are polled"]
    pub struct Debounced<S: Stream> {
        #[pin]
        input: Input<S>,
        latest: Option<S::Item>,
        quiet: Duration,
        deadline: Sleep,
    }
}

impl<S: Stream> Stream for Debounced<S> {
    type Item = S::Item;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let (mut this, start) = (self.project(), now());
        // The input comes first: after a late poll, a newer item may have been waiting all along.
        loop {
            match this.input.as_mut().poll_next(cx) {
                Poll::Ready(Some(item)) => {
                    let older = this.latest.replace(item);
                    let settled = older.filter(|_| is_overdue(this.deadline, start));
                    this.deadline.restart(*this.quiet);
                    if settled.is_some() {
                        return Poll::Ready(settled);
                    }
                }
                Poll::Ready(None) => break,
                Poll::Pending if this.latest.is_none() => return Poll::Pending,
                Poll::Pending => {
                    ready!(Pin::new(&mut *this.deadline).poll(cx));
                    break;
                }
            }
        }
        this.deadline.withdraw();
        Poll::Ready(this.latest.take())
    }
}

impl<S: Stream> FusedStream for Debounced<S> {
    fn is_terminated(&self) -> bool {
        self.input.has_ended
    }
}

impl<S: Stream> Debug for Debounced<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Debounced").field("quiet", &self.quiet).finish_non_exhaustive()
    }
}
