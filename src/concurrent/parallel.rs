//! All of several effects.

use std::convert::identity;
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::panic::Location;

use super::fan_out::{BranchContext, Collector, fan_out};
use super::in_order::InOrder;
use super::side::Side;
use crate::cause::{Cause, Exit};
use crate::fiber::{Effect, IntoEffect};
use crate::support::either::Either;

/// # In parallel
///
/// Each effect runs as a fiber, and the values keep the order of the input. The first failure
/// interrupts the others, and the combinator returns once they have ended.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs this effect and `other` in parallel, and returns both values.
    ///
    /// If one fails, the other is interrupted, and the failure is returned once that has cleaned
    /// up. For futures that borrow, use [`future::zip`](crate::future::zip).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let second = Duration::from_secs(1);
    /// let user = Effect::<_>::succeed("ada").delay(second);
    /// let orders = Effect::succeed(3).delay(second);
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// assert_eq!(runtime.block_on(user.zip_par(orders)), Ok(("ada", 3)));
    /// assert_eq!(runtime.now() - start, second); // not two
    /// ```
    #[doc(alias("try_join", "join", "zipPar", "parTupled", "both"))]
    #[track_caller]
    pub fn zip_par<B: Send + 'static>(self, other: impl IntoEffect<B, E>) -> Effect<(A, B), E> {
        let sides = [Side::Left(self), Side::Right(other.into_effect())];
        fan_out(sides, usize::MAX, identity, All::new((None, None)), Location::caller())
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<B>, E> {
    /// Runs all of `effects` in parallel, and returns their values in the order of the input.
    ///
    /// The first failure interrupts the rest, and is returned once they have cleaned up.
    ///
    /// ```
    /// use std::num::ParseIntError;
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// async fn parse(text: &str) -> Result<u32, ParseIntError> {
    ///     text.parse()
    /// }
    ///
    /// assert_eq!(Effect::all([parse("1"), parse("2")]).await, Ok(vec![1, 2]));
    /// assert!(Effect::all([parse("1"), parse("two")]).await.is_err());
    /// # });
    /// ```
    #[doc(alias("try_join_all", "collectAllPar", "parSequence"))]
    #[track_caller]
    pub fn all<I: IntoEffect<B, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        Self::for_each_par(effects, identity)
    }

    /// Runs `f` on every item in parallel, with no limit. The first failure interrupts the rest.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let lengths =
    ///     Effect::for_each_par(
    ///         ["tea", "cake"],
    ///         |word| async move { Ok::<_, String>(word.len()) },
    ///     );
    /// assert_eq!(lengths.await, Ok(vec![3, 4]));
    /// # });
    /// ```
    #[doc(alias("foreachPar", "parTraverse"))]
    #[track_caller]
    pub fn for_each_par<T, I: IntoEffect<B, E>>(
        items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
        f: impl FnMut(T) -> I + Send + 'static,
    ) -> Self {
        Self::for_each_par_n(items, usize::MAX, f)
    }

    /// Runs `f` on every item, at most `limit` at a time. It pulls an item only when there is room,
    /// so beyond `limit` fibers it holds nothing but the values.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// async fn fetch(id: u32) -> Result<String, std::io::Error> {
    ///     Ok(format!("<{id}>"))
    /// }
    /// let page = Effect::for_each_par_n(1..=3, 2, fetch).map(|rows| rows.concat());
    /// assert_eq!(Runtime::new()?.block_on(page)?, "<1><2><3>");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Panics
    /// If `limit` is zero.
    #[doc(alias("foreachParN", "parTraverseN", "withParallelism", "for_each_concurrent"))]
    #[track_caller]
    pub fn for_each_par_n<T, I: IntoEffect<B, E>>(
        items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
        limit: usize,
        f: impl FnMut(T) -> I + Send + 'static,
    ) -> Self {
        assert!(limit > 0, "`for_each_par_n` needs a `limit` of at least 1");
        fan_out(items, limit, f, All::new(InOrder::default()), Location::caller())
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<Exit<B, E>>> {
    /// Runs all of `effects` in parallel, and returns how each ended. A failure does not stop the
    /// others.
    ///
    /// If it is interrupted first, the defects among the exits go into its cause.
    ///
    /// ```
    /// use fibrant::{Cause, Effect};
    ///
    /// # futures::executor::block_on(async {
    /// let Ok(exits) = Effect::all_settled([Effect::fail("down"), Effect::succeed(200)]).await;
    /// assert_eq!(exits, [Err(Cause::fail("down")), Ok(200)]);
    /// # });
    /// ```
    #[doc(alias("join_all", "allSettled"))]
    #[track_caller]
    pub fn all_settled<I: IntoEffect<B, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        let collector = Settled { exits: InOrder::default(), serious: Vec::new() };
        fan_out(effects, usize::MAX, identity, collector, site).then(site, |exit, run| {
            Self::done(exit.map_err(|cause| run.fiber.record.retype(cause.erase(), run.site)))
        })
    }
}

struct All<V, E> {
    values: V,
    failures: Option<Cause<E>>,
}

impl<V, E> All<V, E> {
    fn new(values: V) -> Self {
        Self { values, failures: None }
    }
}

/// Where [`All`] keeps its values.
trait Values<B>: Send + 'static {
    type Output: Send + 'static;

    fn expect(&mut self, _branches: usize) {}

    fn insert(&mut self, index: usize, value: B);

    /// The values, if each of `branches` has given one.
    fn take_all(&mut self, branches: usize) -> Option<Self::Output>;
}

impl<B: Send + 'static> Values<B> for InOrder<B> {
    type Output = Vec<B>;

    fn expect(&mut self, branches: usize) {
        self.expect(branches);
    }

    fn insert(&mut self, index: usize, value: B) {
        self.insert(index, value);
    }

    fn take_all(&mut self, branches: usize) -> Option<Vec<B>> {
        (branches == self.len()).then(|| self.take())
    }
}

impl<A: Send + 'static, B: Send + 'static> Values<Either<A, B>> for (Option<A>, Option<B>) {
    type Output = (A, B);

    fn insert(&mut self, _: usize, value: Either<A, B>) {
        match value {
            Either::Left(left) => self.0 = Some(left),
            Either::Right(right) => self.1 = Some(right),
        }
    }

    fn take_all(&mut self, _: usize) -> Option<(A, B)> {
        // A value that has no partner stays, to be dropped where a panic is caught.
        self.0.take_if(|_| self.1.is_some()).and_then(|left| Some((left, self.1.take()?)))
    }
}

impl<B, V: Values<B>, E: Debug + Send + 'static> Collector<B, E> for All<V, E> {
    type Output = V::Output;

    const STOPS_AT_SUCCESS: bool = false;

    fn expect(&mut self, branches: usize) {
        self.values.expect(branches);
    }

    fn collect(
        &mut self,
        index: usize,
        exit: Exit<B, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        match exit {
            Ok(value) => {
                self.values.insert(index, value);
                context.fiber.merge_from(context.branch);
                ControlFlow::Continue(())
            }
            Err(cause) => {
                self.failures = Some(cause.after(self.failures.take()));
                ControlFlow::Break(())
            }
        }
    }

    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<V::Output, E>> {
        self.failures.take().map(Err).or_else(|| self.values.take_all(branches?).map(Ok))
    }
}

struct Settled<B, E> {
    exits: InOrder<Exit<B, E>>,
    /// The branches whose failures must not be dropped: defects, and those of cleanup.
    serious: Vec<usize>,
}

impl<B: Send + 'static, E: Debug + Send + 'static> Collector<B, E> for Settled<B, E> {
    type Output = Vec<Exit<B, E>>;

    const STOPS_AT_SUCCESS: bool = false;

    fn expect(&mut self, branches: usize) {
        self.exits.expect(branches);
    }

    fn collect(
        &mut self,
        index: usize,
        exit: Exit<B, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        let has_succeeded = exit.is_ok();
        if context.failed_to_stop || exit.as_ref().is_err_and(Cause::has_defect) {
            self.serious.push(index);
        }
        self.exits.insert(index, exit);
        if has_succeeded {
            context.fiber.merge_from(context.branch);
        }
        ControlFlow::Continue(())
    }

    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<Self::Output, E>> {
        if branches == Some(self.exits.len()) {
            return Some(Ok(self.exits.take()));
        }
        let serious = self.serious.iter().filter_map(|index| {
            std::mem::replace(self.exits.get_mut(*index), Err(Cause::interrupt())).err()
        });
        serious.reduce(Cause::then).map(Err)
    }
}
