//! Both of two bodies.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::pair::Pair;
use crate::cause::{AnyError, Cause};
use crate::fiber::{Borrowing, Current, Ending, Form};
use crate::support::either::Either;

/// Runs `a` and `b` side by side, and gives both values.
///
/// The first failure interrupts the other side, and is returned once that has cleaned up. If `a` fails
/// at once, `b` never starts. Each side is a scope. This is [`Effect::zip_par`](crate::Effect::zip_par)
/// for bodies that borrow: they share one task, so they are concurrent and not parallel. For three or
/// more, use [`all`](super::all()).
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let (mut left, mut right) = (Vec::new(), Vec::new());
/// let both = future::zip(async { Ok::<_, String>(left.push(1)) }, async { Ok(right.push(2)) });
/// assert!(both.await.is_ok());
/// assert_eq!((left, right), (vec![1], vec![2]));
/// # });
/// ```
///
/// # Cancel safety
/// Dropping it drops both sides, and the value of one that has ended.
#[doc(alias("try_join", "join"))]
#[track_caller]
pub fn zip<A, B, E, L, R>(
    a: impl IntoFuture<Output = Result<A, E>, IntoFuture = L>,
    b: impl IntoFuture<Output = Result<B, E>, IntoFuture = R>,
) -> impl Future<Output = Result<(A, B), E>>
where
    L: Future<Output = Result<A, E>>,
    R: Future<Output = Result<B, E>>,
{
    let site = Location::caller();
    let sides = Pair::new(a.into_future(), b.into_future(), site);
    Borrowing::new(
        "future::zip",
        Zip { sides, values: (None, None), failures: Failures::default() },
        site,
    )
}

/// What has gone wrong among bodies that must all succeed.
pub(super) struct Failures<E> {
    error: Option<E>,
    cause: Option<Cause<AnyError>>,
}

impl<E> Default for Failures<E> {
    fn default() -> Self {
        Self { error: None, cause: None }
    }
}

impl<E> Failures<E> {
    #[inline]
    pub(super) fn any(&self) -> bool {
        self.error.is_some() || self.cause.is_some()
    }

    /// Gives the value of `ending`, or keeps its failure.
    #[inline]
    pub(super) fn value_of<A>(&mut self, ending: Ending<Result<A, E>>) -> Option<A> {
        match ending {
            Ending::Output(Ok(value)) => return Some(value),
            Ending::Output(Err(error)) => _ = self.error.get_or_insert(error),
            Ending::Halted(cause) => self.halt(cause),
            Ending::Stopped => {}
        }
        None
    }

    pub(super) fn halt(&mut self, cause: Cause<AnyError>) {
        self.cause = Some(cause.after(self.cause.take()));
    }

    /// The result, once every body has ended.
    pub(super) fn finish<A>(
        &mut self,
        fiber: &Current,
        value: impl FnOnce() -> A,
    ) -> Result<Result<A, E>, Cause<AnyError>> {
        match (self.error.take(), self.cause.take()) {
            (None, None) => Ok(Ok(value())),
            (Some(error), None) => Ok(Err(error)),
            (Some(error), Some(cause)) if !cause.has_defect() => {
                // The output holds one error, and a failed cleanup must not vanish behind it.
                fiber.record.report(cause);
                Ok(Err(error))
            }
            (_, Some(cause)) => Err(cause),
        }
    }
}

pin_project! {
    struct Zip<L, R, A, B, E> {
        #[pin]
        sides: Pair<L, Result<A, E>, R, Result<B, E>>,
        values: (Option<A>, Option<B>),
        failures: Failures<E>,
    }
}

impl<A, B, E, L, R> Form for Zip<L, R, A, B, E>
where
    L: Future<Output = Result<A, E>>,
    R: Future<Output = Result<B, E>>,
{
    type Output = Result<(A, B), E>;

    const MAY_YIELD: bool = true;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Output, Cause<AnyError>>> {
        let mut this = self.project();
        while let Some(side) = ready!(this.sides.as_mut().poll_next(fiber, cx)) {
            match side {
                Either::Left(ending) => this.values.0 = this.failures.value_of(ending),
                Either::Right(ending) => this.values.1 = this.failures.value_of(ending),
            }
            if this.failures.any() {
                this.sides.as_mut().discard(fiber);
            }
        }
        let (a, b) = this.values;
        Poll::Ready(
            this.failures.finish(fiber, || a.take().zip(b.take()).expect("neither side failed")),
        )
    }
}
