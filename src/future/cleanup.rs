//! Async cleanup that borrows.

use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use crate::cause::{AnyError, Cause, Outcome};
use crate::fiber::{
    Borrowing, Current, Form, MaskGuard, NestedBlock, Ruled, Rules, report_anywhere,
    skipped_cleanup,
};
use crate::support::site::Site;

/// Runs `cleanup` after `body`, whether that returns, panics or is interrupted. The cleanup cannot
/// be interrupted.
///
/// Both exist from the start, so they can share only what they borrow immutably. Where the cleanup
/// needs a `&mut` back, use [`settle`]. This is [`Effect::ensuring`](crate::Effect::ensuring) for code
/// that borrows.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{channel, future, sleep};
///
/// # futures::executor::block_on(async {
/// let (log, lines) = channel::unbounded();
/// let work = future::ensuring(sleep(Duration::MAX), async { log.send("flushed").await.unwrap() });
/// assert_eq!(future::timeout(Duration::from_millis(1), work).await, None);
/// assert_eq!(lines.try_recv(), Ok("flushed"));
/// # });
/// ```
///
/// # Cancel safety
/// This function is not cancel safe: other code that drops the future, such as `tokio::select!`,
/// skips the cleanup. That is [reported](super#what-is-protected).
#[doc(alias("finally", "guarantee"))]
#[track_caller]
pub fn ensuring<T, F: Future<Output = T>>(
    body: impl IntoFuture<Output = T, IntoFuture = F>,
    cleanup: impl Future<Output = ()>,
) -> impl Future<Output = T> {
    let site = Location::caller();
    let form = Ensuring {
        body: NestedBlock::new(body.into_future(), site),
        cleanup: NestedBlock::new(cleanup, site),
        output: None,
        due: Due::new(site),
    };
    Borrowing::new(ENSURING, form, site)
}

/// Like [`ensuring`], for a cleanup that can fail.
///
/// If only the cleanup fails, its error is the result. If both fail, the result is the body's error, and the
/// cleanup's goes to [`Builder::on_unobserved`](crate::Builder::on_unobserved). After a panic or an
/// interruption, the cleanup's error is added to the cause. That is why it must be `Send` and `'static`.
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let write = async { Ok("written") };
/// let flush = async { Err("disk full") };
/// assert_eq!(future::try_ensuring(write, flush).await, Err("disk full"));
/// # });
/// ```
///
/// # Cancel safety
/// As for [`ensuring`].
#[track_caller]
pub fn try_ensuring<A, E, F, C>(
    body: impl IntoFuture<Output = Result<A, E>, IntoFuture = F>,
    cleanup: impl IntoFuture<Output = Result<(), E>, IntoFuture = C>,
) -> impl Future<Output = Result<A, E>>
where
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>>,
    C: Future<Output = Result<(), E>>,
{
    let site = Location::caller();
    let cleanup = NestedBlock::new(cleanup.into_future(), site);
    let form = TryEnsuring {
        body: NestedBlock::new(body.into_future(), site),
        rest: Finally { cleanup, result: None, due: Due::new(site) },
    };
    Borrowing::new(TRY_ENSURING, form, site)
}

/// Runs `body`, and comes back however it ends: with a value, an error, a panic or an interruption.
///
/// By then `body` has been dropped, so what it borrowed is free for the cleanup, which
/// [`Settled::finally`] must be given next. `body` is a scope: the fibers that it forks have ended too.
///
/// ```
/// use fibrant::{Outcome, future};
///
/// struct Transaction<'a> { table: &'a mut Vec<u32>, rows: Vec<u32> }
///
/// async fn insert(table: &mut Vec<u32>, row: &str) -> Result<(), std::num::ParseIntError> {
///     let mut tx = Transaction { table, rows: Vec::new() };
///     future::settle(async { Ok(tx.rows.push(row.parse()?)) })
///         .await
///         .finally(|outcome| async move {
///             if outcome == Outcome::Succeeded {
///                 tx.table.extend(tx.rows);
///             }
///             Ok(())
///         })
///         .await
/// }
///
/// # futures::executor::block_on(async {
/// let mut table = Vec::new();
/// assert!(insert(&mut table, "7").await.is_ok());
/// assert!(insert(&mut table, "seven").await.is_err());
/// assert_eq!(table, [7]);
/// # });
/// ```
///
/// # Cancel safety
/// This function is not cancel safe: other code that drops the future, such as `tokio::select!`,
/// skips the cleanup. That is [reported](super#what-is-protected).
#[doc(alias("bracket", "transaction"))]
#[track_caller]
pub fn settle<A, E, F: Future<Output = Result<A, E>>>(
    body: impl IntoFuture<Output = Result<A, E>, IntoFuture = F>,
) -> impl Future<Output = Settled<A, E>> {
    let site = Location::caller();
    let body = NestedBlock::new(body.into_future(), site);
    Borrowing::new(SETTLE, Settle { body, site }, site)
}

const ENSURING: &str = "future::ensuring";
const TRY_ENSURING: &str = "future::try_ensuring";
const SETTLE: &str = "future::settle";

struct EnsuringBody;
struct EnsuringCleanup;
struct TryEnsuringBody;
struct TryEnsuringCleanup;
struct SettleBody;
struct SettleCleanup;

impl Ruled for EnsuringBody {
    const RULES: Rules = Rules::guarded(ENSURING, false);
}

impl Ruled for EnsuringCleanup {
    const RULES: Rules = Rules::cleanup(ENSURING);
}

impl Ruled for TryEnsuringBody {
    const RULES: Rules = Rules::guarded(TRY_ENSURING, false);
}

impl Ruled for TryEnsuringCleanup {
    const RULES: Rules = Rules::cleanup(TRY_ENSURING);
}

impl Ruled for SettleBody {
    const RULES: Rules = Rules::guarded(SETTLE, true);
}

impl Ruled for SettleCleanup {
    const RULES: Rules = Rules::cleanup(SETTLE);
}

/// How the body of [`settle`] ended, held back until its cleanup has run.
///
/// While it lives, the async block that awaited `settle` is masked. So use it in that block, and soon.
/// Dropping it without a call of [`finally`](Self::finally) is [reported](super#what-is-protected).
#[must_use = "call `finally`, which runs the cleanup and gives the result"]
pub struct Settled<A, E> {
    /// `None` if the body panicked or was interrupted.
    result: Option<Result<A, E>>,
    due: Due,
    _mask: MaskGuard,
}

impl<A, E> Settled<A, E> {
    /// How the body ended. A panic counts as a failure.
    pub fn outcome(&self) -> Outcome {
        match (&self.result, &self.due.cause) {
            (Some(Ok(_)), _) => Outcome::Succeeded,
            (None, Some(cause)) if cause.is_interrupted() => Outcome::Interrupted,
            _ => Outcome::Failed,
        }
    }

    /// Runs `cleanup`, which cannot be interrupted, and then goes on as the body ended. Await it at
    /// once.
    ///
    /// The error type must be `Send` and `'static`, since the cleanup's error may end up in a cause.
    ///
    /// | the body | if the cleanup succeeds | if it fails |
    /// |---|---|---|
    /// | gave a value | that value | the cleanup's error |
    /// | gave an error | that error | the body's error; the cleanup's goes to [`Builder::on_unobserved`](crate::Builder::on_unobserved) |
    /// | panicked or was interrupted | that goes on | that goes on, with the cleanup's error added to the cause |
    ///
    /// ```
    /// use fibrant::{Outcome, future};
    ///
    /// # futures::executor::block_on(async {
    /// let mut log = Vec::new();
    /// let settled = future::settle(async { Err::<(), _>("disk full") }).await;
    /// let result = settled.finally(|outcome| {
    ///     log.push(outcome);
    ///     async { Ok(()) }
    /// });
    /// assert_eq!(result.await, Err("disk full"));
    /// assert_eq!(log, [Outcome::Failed]);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// As for [`settle`].
    pub fn finally<F: Future<Output = Result<(), E>>>(
        self,
        cleanup: impl FnOnce(Outcome) -> F,
    ) -> impl Future<Output = Result<A, E>>
    where
        E: Debug + Send + 'static,
    {
        let (outcome, Self { result, due, .. }) = (self.outcome(), self);
        let site = due.site;
        let cleanup = NestedBlock::new(async move { cleanup(outcome).await }, site);
        let form = Finally::<_, _, _, SettleCleanup> { cleanup, result, due };
        Borrowing::new("Settled::finally", form, site)
    }
}

impl<A, E> Debug for Settled<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settled").field("outcome", &self.outcome()).finish_non_exhaustive()
    }
}

/// What must not vanish between a body and the end of its cleanup. Dropping it reports what is left.
struct Due {
    cause: Option<Cause<AnyError>>,
    /// Whether a cleanup is owed and has not started. One that has reports its own drop.
    is_cleanup_owed: bool,
    site: Site,
}

impl Due {
    fn new(site: Site) -> Self {
        Self { cause: None, is_cleanup_owed: false, site }
    }
}

impl Drop for Due {
    #[inline]
    fn drop(&mut self) {
        let cause = self.cause.take().filter(|cause| !cause.is_interrupted_only());
        let cause = match self.is_cleanup_owed {
            true => Some(skipped_cleanup(SETTLE, self.site).after(cause)),
            false => cause,
        };
        if let Some(cause) = cause {
            report_anywhere(cause, self.site);
        }
    }
}

pin_project! {
    struct Ensuring<F, T, C> {
        #[pin]
        body: NestedBlock<F, T, EnsuringBody>,
        #[pin]
        cleanup: NestedBlock<C, (), EnsuringCleanup>,
        output: Option<T>,
        due: Due,
    }
}

impl<T, F: Future<Output = T>, C: Future<Output = ()>> Form for Ensuring<F, T, C> {
    type Output = T;

    const MAY_YIELD: bool = false;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, Cause<AnyError>>> {
        let this = self.project();
        if !this.body.is_done() {
            match ready!(this.body.poll(fiber, cx)).into_output() {
                Ok(output) => *this.output = Some(output),
                Err(cause) => this.due.cause = Some(cause),
            }
        }
        let cleaned = ready!(this.cleanup.poll(fiber, cx)).into_output();
        Poll::Ready(match (this.due.cause.take(), cleaned) {
            (None, Ok(())) => Ok(this.output.take().expect("a body gives an output or a cause")),
            (Some(cause), Ok(())) => Err(cause),
            (earlier, Err(cause)) => Err(cause.after(earlier)),
        })
    }
}

pin_project! {
    struct TryEnsuring<F, C, A, E> {
        #[pin]
        body: NestedBlock<F, Result<A, E>, TryEnsuringBody>,
        #[pin]
        rest: Finally<C, A, E, TryEnsuringCleanup>,
    }
}

impl<F, C, A, E> Form for TryEnsuring<F, C, A, E>
where
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>>,
    C: Future<Output = Result<(), E>>,
{
    type Output = Result<A, E>;

    const MAY_YIELD: bool = false;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<A, E>, Cause<AnyError>>> {
        let mut this = self.project();
        if !this.body.is_done() {
            let rest = this.rest.as_mut().project();
            match ready!(this.body.poll(fiber, cx)).into_output() {
                Ok(result) => *rest.result = Some(result),
                Err(cause) => rest.due.cause = Some(cause),
            }
        }
        this.rest.poll(fiber, cx)
    }
}

pin_project! {
    struct Settle<F, A, E> {
        #[pin]
        body: NestedBlock<F, Result<A, E>, SettleBody>,
        site: Site,
    }
}

impl<A, E, F: Future<Output = Result<A, E>>> Form for Settle<F, A, E> {
    type Output = Settled<A, E>;

    const MAY_YIELD: bool = false;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Settled<A, E>, Cause<AnyError>>> {
        let this = self.project();
        let (result, cause) = match ready!(this.body.poll(fiber, cx)).into_output() {
            Ok(result) => (Some(result), None),
            Err(cause) => (None, Some(cause)),
        };
        let due = Due { cause, is_cleanup_owed: true, site: this.site };
        Poll::Ready(Ok(Settled { result, due, _mask: MaskGuard::new() }))
    }
}

pin_project! {
    struct Finally<C, A, E, R> {
        #[pin]
        cleanup: NestedBlock<C, Result<(), E>, R>,
        result: Option<Result<A, E>>,
        due: Due,
    }
}

impl<C, A, E, R: Ruled> Form for Finally<C, A, E, R>
where
    E: Debug + Send + 'static,
    C: Future<Output = Result<(), E>>,
{
    type Output = Result<A, E>;

    const MAY_YIELD: bool = false;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<A, E>, Cause<AnyError>>> {
        let this = self.project();
        this.due.is_cleanup_owed = false;
        let cleaned = ready!(this.cleanup.poll(fiber, cx)).into_output();
        let failed = |error| Cause::<E>::fail(error).erase();
        let body = this
            .result
            .take()
            .ok_or_else(|| this.due.cause.take().expect("it has one or the other"));
        Poll::Ready(match (body, cleaned) {
            (Ok(result), Ok(Ok(()))) => Ok(result),
            (Ok(Ok(_)), Ok(Err(error))) => Ok(Err(error)),
            (Ok(Err(error)), Ok(Err(later))) => {
                fiber.record.report(failed(later));
                Ok(Err(error))
            }
            (Ok(Ok(value)), Err(cause)) => {
                // It is dropped with the form, where a guard sees a panic of the cleanup as one.
                *this.result = Some(Ok(value));
                Err(cause)
            }
            (Ok(Err(error)), Err(cause)) => Err(failed(error).then(cause)),
            (Err(cause), Ok(Ok(()))) => Err(cause),
            (Err(cause), Ok(Err(error))) => Err(cause.then(failed(error))),
            (Err(earlier), Err(cause)) => Err(earlier.then(cause)),
        })
    }
}
