use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_core::FusedFuture;

use super::FiberHandle;
use super::join::Join;
use crate::cause::{Exit, FiberId, Interruption, Origin, StoredExit};
use crate::fiber::context::Current;
use crate::fiber::run::Effect;
use crate::fiber::tree::{FiberStatus, Record};
use crate::support::site::Site;
use crate::turn::{self, Refused, WaitKind};

/// A running effect, and the right to its result.
///
/// Awaiting it gives its [`Exit`], on any executor. [`join`](Self::join) instead continues with its
/// value or its failure, as though its effect had run here.
///
/// Dropping it does not interrupt the fiber. If the fiber then fails, the failure goes to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved).
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// let runtime = Runtime::new()?;
/// let quick = runtime.spawn(Effect::<_>::succeed(7));
/// let endless = runtime.spawn(Effect::<()>::never());
/// futures::executor::block_on(async {
///     assert_eq!(quick.await, Ok(7));
///     assert!(endless.interrupt().await.unwrap_err().is_interrupted());
/// });
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Cancel safety
/// Awaiting `&mut fiber` is cancel safe: the exit stays in the fiber until a poll returns it.
#[doc(alias = "JoinHandle")]
pub struct Fiber<A, E = Infallible> {
    pub(crate) record: Arc<Record>,
    is_taken: bool,
    refused: Refused,
    types: PhantomData<fn() -> (A, E)>,
}

impl<A, E> Fiber<A, E> {
    pub(super) fn new(record: Arc<Record>) -> Self {
        Self { record, is_taken: false, refused: Refused::default(), types: PhantomData }
    }

    /// A cloneable, untyped handle to this fiber.
    #[doc(alias = "abort_handle")]
    pub fn handle(&self) -> FiberHandle {
        FiberHandle(Arc::clone(&self.record))
    }

    /// The fiber's id.
    pub fn id(&self) -> FiberId {
        self.record.id
    }

    /// The name of the [`named`](Effect::named) effect that the fiber is running.
    pub fn name(&self) -> Option<&'static str> {
        self.record.name()
    }

    /// What the fiber is doing at this moment.
    ///
    /// ```
    /// use fibrant::{Effect, FiberStatus, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let fiber = runtime.spawn(Effect::<()>::never());
    /// assert_eq!(fiber.status(), FiberStatus::Runnable);
    /// runtime.run_until_idle();
    /// assert_eq!(fiber.status(), FiberStatus::Waiting);
    /// ```
    pub fn status(&self) -> FiberStatus {
        self.record.snapshot().0
    }

    /// Whether the fiber has ended, with its finalizers and children.
    #[doc(alias = "is_finished")]
    pub fn is_done(&self) -> bool {
        self.record.is_done()
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Fiber<A, E> {
    /// Waits for the fiber, and succeeds or fails as it did. On success, what the fiber wrote to
    /// [`FiberRef`](crate::FiberRef)s is merged into the joiner's.
    ///
    /// If the fiber was interrupted, the joiner fails with that cause, from which
    /// [`catch_cause`](Effect::catch_cause) can recover. After that or a panic, `join().await`
    /// [never returns](Effect#awaiting). Await the fiber itself to get its [`Exit`] in every case.
    ///
    /// ```
    /// use std::num::ParseIntError;
    /// use fibrant::{Runtime, fork};
    ///
    /// let total = Runtime::new()?.block_on(async {
    ///     let child = fork(async { "41".parse::<u32>() });
    ///     Ok::<_, ParseIntError>(child.join().await? + 1)
    /// });
    /// assert_eq!(total, Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Cancel safety
    /// Cancelling the join leaves the fiber running, but drops this handle and so the result. To
    /// keep that, await `&mut fiber`.
    #[doc(alias = "joinWithNever")]
    #[track_caller]
    pub fn join(self) -> Effect<A, E> {
        Effect::waiting_on(Location::caller(), Join(self))
    }

    /// Interrupts the fiber when first polled, then waits until its finalizers and children have ended.
    ///
    /// The exit is the fiber's value or error if it got to its end first.
    ///
    /// ```
    /// use fibrant::{Effect, channel, spawn};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, lines) = channel::unbounded();
    /// let worker = spawn(Effect::<()>::never().ensuring(log.send_effect("flushed").ignore()));
    /// assert!(worker.interrupt().await.unwrap_err().is_interrupted());
    /// assert_eq!(lines.try_recv(), Ok("flushed"));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// Once it has been polled the fiber stays interrupted. Dropping the future ends the wait, and
    /// gives up the exit.
    #[doc(alias("abort", "cancel"))]
    #[track_caller]
    pub fn interrupt(self) -> Interrupting<A, E> {
        Interrupting { fiber: self, site: Location::caller() }
    }

    #[inline]
    fn poll_awaited(&mut self, site: Site, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let mut refused = self.refused;
        let poll = refused.metered_unless(false, site, cx, |cx| self.poll_exit(site, cx.waker()));
        self.refused = refused;
        if poll.is_pending() {
            Current::with(|fiber| fiber.map(|fiber| fiber.watch_for_stall(cx.waker(), site)));
        }
        poll
    }

    /// Polls without spending any budget.
    #[inline]
    pub(crate) fn poll_exit(&mut self, site: Site, waker: &Waker) -> Poll<Exit<A, E>> {
        let poll = self.record.poll_exit(Some(waker), Option::take).map(|exit| self.taken(exit));
        if poll.is_pending() {
            turn::note_wait(self.record.wait_at(site), waker);
        }
        poll
    }

    #[inline]
    fn taken(&mut self, exit: Option<StoredExit>) -> Exit<A, E> {
        self.is_taken = true;
        let Some(exit) = exit else {
            panic!("fiber {} was awaited again after it had given its exit", self.id())
        };
        exit.into_typed()
    }

    /// Takes the exit if the fiber is done.
    #[inline]
    pub(crate) fn try_take(&mut self) -> Option<Exit<A, E>> {
        let exit = self.take_erased()?;
        Some(self.taken(Some(exit)))
    }

    #[inline]
    fn take_erased(&self) -> Option<StoredExit> {
        match self.is_done().then(|| self.record.poll_exit(None, Option::take))? {
            Poll::Ready(exit) => exit,
            Poll::Pending => None,
        }
    }

    /// Shows `f` the exit, outside any lock, if the fiber is done.
    pub(crate) fn peek<R>(&mut self, f: impl FnOnce(&Exit<A, E>) -> R) -> Option<R> {
        let exit = self.take_erased()?.into_typed();
        let seen = crate::support::unwind::catch(|| f(&exit));
        self.record.put_back(StoredExit::new(exit));
        Some(seen.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
    }

    /// Has `waker` woken when the fiber ends, and says whether it has ended already.
    pub(crate) fn register(&mut self, waker: &Waker) -> bool {
        self.record.poll_exit(Some(waker), |_| ()).is_ready()
    }

    /// Undoes [`register`](Self::register).
    pub(crate) fn withdraw(&mut self) {
        let _ = self.record.poll_exit(None, |_| ());
        turn::forget_wait(WaitKind::Fiber, self.id().raw());
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Future for Fiber<A, E> {
    type Output = Exit<A, E>;

    #[track_caller]
    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        self.poll_awaited(Location::caller(), cx)
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> FusedFuture for Fiber<A, E> {
    fn is_terminated(&self) -> bool {
        self.is_taken
    }
}

impl<A, E> Drop for Fiber<A, E> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_taken {
            self.record.detach();
            turn::forget_wait(WaitKind::Fiber, self.id().raw());
        }
    }
}

impl<A, E> Debug for Fiber<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.describe("Fiber", f)
    }
}

/// The future of [`Fiber::interrupt`].
#[must_use = "the fiber is not interrupted until this is awaited; `fiber.handle().interrupt()` does not wait"]
pub struct Interrupting<A, E = Infallible> {
    fiber: Fiber<A, E>,
    site: Site,
}

impl<A: Send + 'static, E: Debug + Send + 'static> Future for Interrupting<A, E> {
    type Output = Exit<A, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let site = self.site;
        self.fiber.record.interrupt(Interruption::new(Origin::Request, site));
        self.fiber.poll_awaited(site, cx)
    }
}

impl<A, E> Debug for Interrupting<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fiber.record.describe("Interrupting", f)
    }
}
