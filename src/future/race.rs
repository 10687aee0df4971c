//! The first of two bodies.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::pair::Pair;
use crate::cause::{AnyError, Cause};
use crate::fiber::{Borrowing, Current, Ending, Form};
use crate::support::either::Either;
use crate::support::site::Site;

/// The first of `a` and `b` to succeed. If both fail, it gives the error of `a`.
///
/// It returns after the loser has been interrupted and has cleaned up. `a` is polled first, and if it
/// wins at once, `b` never starts. A loser's panic goes to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved), and the late value of a masked loser is
/// dropped. Each side is a scope. This is [`Effect::race`](crate::Effect::race) for bodies that borrow.
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let mirrors = ["down", "bytes"];
/// let fetch = async |n: usize| if mirrors[n] == "down" { Err(n) } else { Ok(mirrors[n]) };
/// assert_eq!(future::race(fetch(0), fetch(1)).await, Ok("bytes"));
/// # });
/// ```
///
/// # Cancel safety
/// Dropping it drops both sides, and the value of a winner that waits for the loser's cleanup.
#[doc(alias = "select_ok")]
#[track_caller]
pub fn race<A, E, L, R>(
    a: impl IntoFuture<Output = Result<A, E>, IntoFuture = L>,
    b: impl IntoFuture<Output = Result<A, E>, IntoFuture = R>,
) -> impl Future<Output = Result<A, E>>
where
    L: Future<Output = Result<A, E>>,
    R: Future<Output = Result<A, E>>,
{
    Race::start("future::race", false, a.into_future(), b.into_future(), Location::caller())
}

/// The first of `a` and `b` to end, whether it succeeds or fails. In all else it is like [`race`].
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let first = future::race_first(async { Err::<u32, _>("down") }, std::future::pending());
/// assert_eq!(first.await, Err("down"));
/// # });
/// ```
///
/// # Cancel safety
/// As for [`race`].
#[doc(alias = "select")]
#[track_caller]
pub fn race_first<A, E, L, R>(
    a: impl IntoFuture<Output = Result<A, E>, IntoFuture = L>,
    b: impl IntoFuture<Output = Result<A, E>, IntoFuture = R>,
) -> impl Future<Output = Result<A, E>>
where
    L: Future<Output = Result<A, E>>,
    R: Future<Output = Result<A, E>>,
{
    Race::start("future::race_first", true, a.into_future(), b.into_future(), Location::caller())
}

pin_project! {
    struct Race<L, R, A, E> {
        #[pin]
        sides: Pair<L, Result<A, E>, R, Result<A, E>>,
        failure_wins: bool,
        winner: Option<Result<Result<A, E>, Cause<AnyError>>>,
        // What the sides that have not won ended with.
        error: Option<E>,
        cause: Option<Cause<AnyError>>,
    }
}

impl<A, E, L: Future<Output = Result<A, E>>, R: Future<Output = Result<A, E>>> Race<L, R, A, E> {
    fn start(
        name: &'static str,
        failure_wins: bool,
        a: L,
        b: R,
        site: Site,
    ) -> Borrowing<Self, Result<A, E>> {
        let sides = Pair::new(a, b, site);
        Borrowing::new(
            name,
            Self { sides, failure_wins, winner: None, error: None, cause: None },
            site,
        )
    }
}

impl<A, E, L, R> Form for Race<L, R, A, E>
where
    L: Future<Output = Result<A, E>>,
    R: Future<Output = Result<A, E>>,
{
    type Output = Result<A, E>;

    const MAY_YIELD: bool = true;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<A, E>, Cause<AnyError>>> {
        let mut this = self.project();
        while let Some(side) = ready!(this.sides.as_mut().poll_next(fiber, cx)) {
            let is_left = matches!(side, Either::Left(_));
            let (Either::Left(ending) | Either::Right(ending)) = side;
            let is_open = this.winner.is_none();
            match ending {
                Ending::Output(result) if is_open && (result.is_ok() || *this.failure_wins) => {
                    *this.winner = Some(Ok(result));
                }
                Ending::Output(Err(error)) if is_left || this.error.is_none() => {
                    *this.error = Some(error)
                }
                Ending::Output(_) | Ending::Stopped => {}
                // A side that was stopped from outside has not won: the other may yet give a value.
                Ending::Halted(cause)
                    if is_open && *this.failure_wins && fiber.interruption().is_none() =>
                {
                    *this.winner = Some(Err(cause));
                }
                Ending::Halted(cause) => *this.cause = Some(cause.after(this.cause.take())),
            }
            if this.winner.is_some() {
                this.sides.as_mut().discard(fiber);
            }
        }
        Poll::Ready(match (this.winner.take(), this.cause.take()) {
            (Some(winner), cause) => {
                if let Some(cause) = cause {
                    fiber.record.report(cause);
                }
                winner
            }
            (None, Some(cause)) => Err(cause),
            (None, None) => Ok(Err(this.error.take().expect("with no winner, both sides failed"))),
        })
    }
}
