use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};

use futures_core::Stream;

use super::MapPar;
use super::map_par::Order;
use crate::fiber::{Effect, IntoEffect};
use crate::turn;

/// Parallel maps and effects for any [`Stream`]. It can be imported beside `StreamExt` and `TryStreamExt`.
///
/// The `run_` methods take a stream of `Result`s, which `stream.map(Ok)` makes of any other, and fail
/// with its first error. Each is a scope: however it ends, the fibers of the stream have ended first.
pub trait EffectStreamExt: Stream + Send + Sized + 'static {
    /// Runs `f` on each item in a fiber of its own, and gives the results in the order of the input.
    ///
    /// At most `limit` items have been read whose results have not been taken. Within that limit,
    /// reading and work go on while the consumer is busy. Once an item has failed no other starts, and the
    /// later ones are interrupted. The failure ends the stream after the results of the earlier ones, and
    /// so does a defect in the input or a panic in `f`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::stream::EffectStreamExt;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::sleep;
    ///
    /// let pages = futures::stream::iter([3, 1, 2]).map_par(2, |seconds| async move {
    ///     sleep(Duration::from_secs(seconds)).await;
    ///     Ok::<_, String>(seconds)
    /// });
    /// assert_eq!(TestRuntime::new(0).block_on(pages.run_collect()), Ok(vec![3, 1, 2]));
    /// ```
    ///
    /// # Panics
    /// If `limit` is zero.
    ///
    /// # Cancel safety
    /// `next()` is cancel safe. Dropping the stream interrupts the running items, and drops the
    /// unread results.
    #[doc(alias("buffered", "try_buffered", "mapZIOPar", "parEvalMap", "mapEffect"))]
    #[track_caller]
    fn map_par<B, E, I>(
        self,
        limit: usize,
        f: impl FnMut(Self::Item) -> I + Send + 'static,
    ) -> MapPar<B, E>
    where
        B: Send + 'static,
        E: Debug + Send + 'static,
        I: IntoEffect<B, E>,
    {
        MapPar::new(self, limit, f, Order::Input)
    }

    /// [`map_par`](Self::map_par) with the results in the order they are ready. An item that fails
    /// interrupts all the others at once.
    ///
    /// A failure from upstream lets the earlier items finish: a defect in the input, a panic in `f`, or
    /// the error that one of this module's streams ends with.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::stream::EffectStreamExt;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::sleep;
    ///
    /// let pages = futures::stream::iter([3, 1, 2]).map_par_unordered(3, |seconds| async move {
    ///     sleep(Duration::from_secs(seconds)).await;
    ///     Ok::<_, String>(seconds)
    /// });
    /// assert_eq!(TestRuntime::new(0).block_on(pages.run_collect()), Ok(vec![1, 2, 3]));
    /// ```
    ///
    /// # Panics
    /// If `limit` is zero.
    ///
    /// # Cancel safety
    /// As for [`map_par`](Self::map_par).
    #[doc(alias("buffer_unordered", "mapZIOParUnordered", "parEvalMapUnordered"))]
    #[track_caller]
    fn map_par_unordered<B, E, I>(
        self,
        limit: usize,
        f: impl FnMut(Self::Item) -> I + Send + 'static,
    ) -> MapPar<B, E>
    where
        B: Send + 'static,
        E: Debug + Send + 'static,
        I: IntoEffect<B, E>,
    {
        MapPar::new(self, limit, f, Order::Completion)
    }

    /// An effect that runs `f` on each item, one after another.
    ///
    /// ```
    /// use fibrant::{channel, stream::EffectStreamExt};
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::unbounded();
    /// let forward =
    ///     futures::stream::iter([Ok(1), Ok(2)]).run_for_each(move |n| tx.send_effect(n));
    /// assert_eq!(forward.await, Ok(()));
    /// assert_eq!((rx.try_recv(), rx.try_recv()), (Ok(1), Ok(2)));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// The effect owns the stream, so cancelling it drops the stream and interrupts the item in
    /// hand.
    #[doc(alias("try_for_each", "runForeach", "runForEach"))]
    #[track_caller]
    fn run_for_each<T, E, I>(self, mut f: impl FnMut(T) -> I + Send + 'static) -> Effect<(), E>
    where
        Self: Stream<Item = Result<T, E>>,
        T: Send + 'static,
        E: Debug + Send + 'static,
        I: IntoEffect<(), E>,
    {
        let site = Location::caller();
        Effect::scoped(move |_| async move {
            let mut stream = pin!(self);
            while let Some(item) = next(stream.as_mut()).await? {
                Effect::built(f(item), site).await?;
            }
            Ok(())
        })
    }

    /// An effect that folds the items into one value.
    ///
    /// ```
    /// use fibrant::{Runtime, stream::EffectStreamExt};
    ///
    /// let numbers = futures::stream::iter(["1", "2"].map(str::parse::<u32>));
    /// assert_eq!(Runtime::new()?.block_on(numbers.run_fold(0, |sum, n| sum + n)), Ok(3));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Cancel safety
    /// The effect owns the stream, so cancelling it drops the stream and the value so far.
    #[doc(alias("try_fold", "runFold"))]
    #[track_caller]
    fn run_fold<T, E, B>(
        self,
        mut state: B,
        mut f: impl FnMut(B, T) -> B + Send + 'static,
    ) -> Effect<B, E>
    where
        Self: Stream<Item = Result<T, E>>,
        T: Send + 'static,
        E: Debug + Send + 'static,
        B: Send + 'static,
    {
        Effect::scoped(move |_| async move {
            let mut stream = pin!(self);
            while let Some(item) = next(stream.as_mut()).await? {
                state = f(state, item);
            }
            Ok(state)
        })
    }

    /// An effect that gathers the items.
    ///
    /// ```
    /// use fibrant::stream::EffectStreamExt;
    ///
    /// # futures::executor::block_on(async {
    /// let numbers = futures::stream::iter(["1", "2"].map(str::parse::<u32>));
    /// assert_eq!(numbers.run_collect().await, Ok(vec![1, 2]));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// The effect owns the stream, so cancelling it drops the stream and the items so far.
    #[doc(alias("try_collect", "runCollect"))]
    #[track_caller]
    fn run_collect<T, E>(self) -> Effect<Vec<T>, E>
    where
        Self: Stream<Item = Result<T, E>>,
        T: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.run_fold(Vec::new(), |mut items, item| {
            items.push(item);
            items
        })
    }
}

impl<S: Stream + Send + 'static> EffectStreamExt for S {}

/// Each item costs a step, so that a foreign stream that is always ready can be interrupted.
fn next<S, T, E>(mut stream: Pin<&mut S>) -> impl Future<Output = Result<Option<T>, E>>
where
    S: Stream<Item = Result<T, E>>,
{
    poll_fn(move |cx| turn::metered(cx, |cx| stream.as_mut().poll_next(cx).map(Option::transpose)))
}
