use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::{FusedFuture, FusedStream, Stream};

use crate::cause::{Exit, Interruption, Origin, StoredExit};
use crate::fiber::{
    Branch, Branches, Effect, Fiber, FiberHandle, IntoEffect, Record, discard, fork,
};
use crate::select::{Attempt, Source};
use crate::support::site::Site;
use crate::turn::{self, Wait, WaitKind};

/// Fibers whose exits are taken in the order they end. It is a [`Stream`] of those exits, and a
/// [`Source`] of the next one.
///
/// Dropping the set interrupts its fibers, and [`wait_for_cleanup`](crate::wait_for_cleanup) waits for
/// them. Failures that were not taken go to [`Builder::on_unobserved`](crate::Builder::on_unobserved).
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, supervisor::FiberSet, testing::TestRuntime};
///
/// let order = TestRuntime::new(0).block_on(async {
///     let mut set = FiberSet::new();
///     for seconds in [3, 1, 2] {
///         set.fork(Effect::<_, String>::succeed(seconds).delay(Duration::from_secs(seconds)));
///     }
///     assert_eq!(set.next_exit().await, Some(Ok(1)));
///     set.join_all().await
/// });
/// assert_eq!(order, Ok(vec![2, 3]));
/// ```
#[doc(alias("JoinSet", "FuturesUnordered"))]
pub struct FiberSet<A, E = Infallible> {
    fibers: Branches<A, E, ()>,
    /// The first fiber to have ended, if a select has taken it out of `fibers` and has not had its exit.
    ended: Option<Arc<Record>>,
    /// Whether the stream has given `None`, and no fiber has been added since.
    is_terminated: bool,
    site: Site,
}

impl<A, E> FiberSet<A, E> {
    /// An empty set.
    #[track_caller]
    pub fn new() -> Self {
        let site = Location::caller();
        Self { fibers: Branches::default(), ended: None, is_terminated: false, site }
    }

    /// The number of fibers whose exits have not been taken, running or not.
    pub fn len(&self) -> usize {
        self.fibers.len() + usize::from(self.ended.is_some())
    }

    /// Whether every exit has been taken.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Asks the fibers that are in the set now to stop. Their exits are still there to take.
    ///
    /// ```
    /// use fibrant::{Effect, spawn, supervisor::FiberSet};
    ///
    /// # futures::executor::block_on(async {
    /// let mut set = FiberSet::from_iter([spawn(Effect::<()>::never()), spawn(Effect::never())]);
    /// set.interrupt_all();
    /// while let Some(exit) = set.next_exit().await {
    ///     assert!(exit.unwrap_err().is_interrupted());
    /// }
    /// # });
    /// ```
    #[doc(alias = "abort_all")]
    #[track_caller]
    pub fn interrupt_all(&self) {
        self.fibers.interrupt_all(Interruption::new(Origin::Request, Location::caller()));
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> FiberSet<A, E> {
    /// Starts `effect` as [`fork`] does, in the scope around this call, and adds it.
    ///
    /// ```
    /// use fibrant::{Runtime, supervisor::FiberSet};
    ///
    /// let squares = Runtime::new()?.block_on(async {
    ///     let mut set = FiberSet::new();
    ///     for n in 1..=3 {
    ///         set.fork(async move { Ok::<_, String>(n * n) });
    ///     }
    ///     set.join_all().await
    /// });
    /// assert_eq!(squares.unwrap().iter().sum::<u32>(), 14);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    /// Outside a fiber. There, [`insert`](Self::insert) what [`Runtime::spawn`](crate::Runtime::spawn) gives.
    #[doc(alias = "spawn")]
    #[track_caller]
    pub fn fork(&mut self, effect: impl IntoEffect<A, E>) -> FiberHandle {
        self.insert(fork(effect))
    }

    /// Adds a fiber, which stays in the scope that it has.
    ///
    /// # Panics
    /// If it has given its exit already.
    #[track_caller]
    pub fn insert(&mut self, fiber: Fiber<A, E>) -> FiberHandle {
        let handle = fiber.handle();
        assert!(
            !fiber.is_terminated(),
            "fiber {} was added to a set after it had given its exit",
            handle.id()
        );
        self.fibers.insert(fiber, ());
        self.is_terminated = false;
        handle
    }

    /// Waits for the next fiber to end. `None` means that the set is empty.
    ///
    /// ```
    /// use fibrant::{Cause, spawn, supervisor::FiberSet};
    ///
    /// # futures::executor::block_on(async {
    /// let mut set = FiberSet::new();
    /// set.insert(spawn(async { Err::<(), _>("no route") }));
    /// assert_eq!(set.next_exit().await, Some(Err(Cause::fail("no route"))));
    /// assert_eq!(set.next_exit().await, None);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is cancel safe: if the future is dropped, no exit has been taken from the set.
    #[doc(alias = "join_next")]
    #[track_caller]
    pub fn next_exit(&mut self) -> impl Future<Output = Option<Exit<A, E>>> + Unpin {
        let site = Location::caller();
        poll_fn(move |cx| self.poll_exit(site, cx))
    }

    /// The exit of a fiber that has ended, if there is one.
    #[doc(alias = "try_join_next")]
    pub fn try_next_exit(&mut self) -> Option<Exit<A, E>> {
        let ended = self.take_ended().map(|(_, exit)| exit);
        ended.or_else(|| Some(self.fibers.try_next()?.exit))
    }

    /// Waits for every fiber, and gives their values in the order they ended.
    ///
    /// It fails fast: the first fiber to fail or be interrupted has the others interrupted and awaited,
    /// and their failures follow its own in the cause. Interrupting the effect stops them likewise.
    ///
    /// ```
    /// use fibrant::{Effect, spawn, supervisor::FiberSet};
    ///
    /// # futures::executor::block_on(async {
    /// let set =
    ///     FiberSet::from_iter([spawn(Effect::<(), _>::never()), spawn(Effect::fail("no route"))]);
    /// assert_eq!(set.join_all().sandbox().await.unwrap_err().failure(), Some(&"no route"));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// The effect owns the set, so cancelling it interrupts the fibers and drops the values so far.
    #[track_caller]
    pub fn join_all(mut self) -> Effect<Vec<A>, E> {
        let mut values = Vec::new();
        Effect::waiting(Location::caller(), move |run| {
            let cause = loop {
                ready!(turn::poll_allowed(run.cx));
                match self.poll_first(run.site, run.cx.waker()) {
                    Poll::Ready(Some((record, Ok(value)))) => {
                        run.fiber.merge_from(&record);
                        values.push(value);
                        turn::spend();
                    }
                    Poll::Ready(Some((_, Err(cause)))) => break cause,
                    Poll::Ready(None) => {
                        return Poll::Ready(Effect::succeed(std::mem::take(&mut values)));
                    }
                    Poll::Pending => match run.check() {
                        Some(why) => break why.into_cause(),
                        None => return Poll::Pending,
                    },
                }
            };
            let cause = discard::<_, (), _>(std::mem::take(&mut values), Err(cause), run.site)
                .expect_err("a failure stays one");
            Poll::Ready(std::mem::take(&mut self.fibers).fail_with(cause, run))
        })
    }

    fn poll_exit(&mut self, site: Site, cx: &mut Context<'_>) -> Poll<Option<Exit<A, E>>> {
        let first = turn::metered(cx, |cx| self.poll_first(site, cx.waker()));
        first.map(|first| first.map(|(_, exit)| exit))
    }

    fn poll_first(&mut self, site: Site, waker: &Waker) -> Poll<Option<Finished<A, E>>> {
        if let Some(ended) = self.take_ended() {
            return Poll::Ready(Some(ended));
        }
        let next = ready!(self.fibers.poll_next(site, waker));
        Poll::Ready(next.map(|Branch { fiber, exit, .. }| (Arc::clone(&fiber.record), exit)))
    }

    /// Waits until there is an exit to take or the set is empty, and takes nothing.
    fn poll_ready(&mut self, waker: &Waker) -> Poll<()> {
        if let Some((record, exit)) = ready!(turn::muted(|| self.poll_first(self.site, waker))) {
            // Back in its fiber, where a failure is reported if the set is dropped.
            record.put_back(StoredExit::new(exit));
            self.ended = Some(record);
        }
        Poll::Ready(())
    }

    fn take_ended(&mut self) -> Option<Finished<A, E>> {
        let record = self.ended.take()?;
        let Poll::Ready(Some(exit)) = record.poll_exit(None, Option::take) else {
            unreachable!("the exit was put back")
        };
        Some((record, exit.into_typed()))
    }
}

type Finished<A, E> = (Arc<Record>, Exit<A, E>);

/// It gives what [`next_exit`](FiberSet::next_exit) does, and keeps every exit if it loses.
///
/// An empty set is ready at once, with `None`. To wait for the other branches alone, select
/// `(!set.is_empty()).then_some(&mut set)`.
///
/// ```
/// use fibrant::{Effect, Either, Runtime, channel, select::select, supervisor::FiberSet};
///
/// let (_orders, inbox) = channel::unbounded::<u32>();
/// let first = Runtime::new()?.block_on(async move {
///     let mut workers = FiberSet::<_>::new();
///     workers.fork(Effect::succeed("done"));
///     Ok::<_, ()>(select((inbox.recv(), &mut workers)).await)
/// });
/// assert_eq!(first, Ok(Either::Right(Some(Ok("done")))));
/// # Ok::<(), std::io::Error>(())
/// ```
impl<A: Send + 'static, E: Debug + Send + 'static> Source for FiberSet<A, E> {
    type Output = Option<Exit<A, E>>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
        let waker = attempt.quiet_waker();
        if self.poll_ready(waker.unwrap_or(Waker::noop())).is_ready() {
            return attempt.commit().then(|| self.try_next_exit());
        }
        if waker.is_some() {
            attempt.note(Wait::new(WaitKind::Children, attempt.site()));
        }
        None
    }

    fn withdraw(&mut self) {
        // This replaces the waker, unless a fiber has ended and taken it already.
        let _ = self.poll_ready(Waker::noop());
    }
}

/// It gives `None` whenever the set is empty, and can be polled again once more fibers are added.
impl<A: Send + 'static, E: Debug + Send + 'static> Stream for FiberSet<A, E> {
    type Item = Exit<A, E>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Exit<A, E>>> {
        let site = self.site;
        let exit = ready!(self.poll_exit(site, cx));
        self.is_terminated = exit.is_none();
        Poll::Ready(exit)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len(), Some(self.len()))
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> FusedStream for FiberSet<A, E> {
    fn is_terminated(&self) -> bool {
        self.is_terminated
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Extend<Fiber<A, E>> for FiberSet<A, E> {
    fn extend<I: IntoIterator<Item = Fiber<A, E>>>(&mut self, fibers: I) {
        for fiber in fibers {
            self.insert(fiber);
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> FromIterator<Fiber<A, E>> for FiberSet<A, E> {
    #[track_caller]
    fn from_iter<I: IntoIterator<Item = Fiber<A, E>>>(fibers: I) -> Self {
        let mut set = Self::new();
        set.extend(fibers);
        set
    }
}

impl<A, E> Default for FiberSet<A, E> {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl<A, E> Drop for FiberSet<A, E> {
    fn drop(&mut self) {
        self.fibers.dismiss_all(self.site);
        if let Some(record) = &self.ended {
            record.detach();
        }
    }
}

impl<A, E> Debug for FiberSet<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FiberSet").field("len", &self.len()).finish()
    }
}
