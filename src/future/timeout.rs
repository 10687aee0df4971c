//! Stopping a body at a deadline, or on an event.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;

use super::pair::Pair;
use crate::cause::{AnyError, Cause, Origin};
use crate::fiber::{Borrowing, Current, DeadlineTimer, Ending, Form, Limit, NestedBlock};
use crate::support::either::Either;
use crate::support::site::Site;
use crate::time::{Instant, NEVER};

/// Interrupts `body` after `limit`, counted from the first poll, waits for its cleanup, and gives `None`.
///
/// If `body` ends while it is being stopped, its output is kept. It is a scope: the fibers that it forks
/// end with it. This is [`Effect::timeout`](crate::Effect::timeout) for a body that borrows.
///
/// An effect that `body` was the last to poll is interrupted too, even if `body` only borrows it.
/// To wait a while for such an effect and leave it running, [`fork`](crate::fork) it and pass
/// `&mut fiber`.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{channel, future};
///
/// # futures::executor::block_on(async {
/// let (tx, rx) = channel::unbounded();
/// assert_eq!(future::timeout(Duration::from_millis(1), rx.recv()).await, None);
/// tx.try_send(7).unwrap();
/// assert_eq!(future::timeout(Duration::from_millis(1), rx.recv()).await, Some(Some(7)));
/// # });
/// ```
///
/// # Cancel safety
/// It is as safe to drop as `body` is.
#[track_caller]
pub fn timeout<T, F: Future<Output = T>>(
    limit: Duration,
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = Option<T>> {
    Timeout::start("future::timeout", Limit::after(limit), body.into_future(), Location::caller())
}

/// Like [`timeout`], with the moment at which to interrupt. If that has passed, `body` is still polled.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{future, now, sleep};
///
/// # futures::executor::block_on(async {
/// let deadline = now() + Duration::from_millis(1);
/// assert_eq!(future::timeout_at(deadline, sleep(Duration::MAX)).await, None);
/// # });
/// ```
///
/// # Cancel safety
/// It is as safe to drop as `body` is.
#[track_caller]
pub fn timeout_at<T, F: Future<Output = T>>(
    deadline: Instant,
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = Option<T>> {
    Timeout::start(
        "future::timeout_at",
        Limit::at(deadline),
        body.into_future(),
        Location::caller(),
    )
}

/// Interrupts `body` when `signal` is ready, waits for its cleanup, and gives `None`.
///
/// In all else it is like [`timeout`]. `body` is polled first, so it wins if both are ready.
///
/// ```
/// use fibrant::{channel, future, sync::Latch};
///
/// # futures::executor::block_on(async {
/// let (stop, (_tx, requests)) = (Latch::new(1), channel::unbounded::<u32>());
/// stop.count_down();
/// assert_eq!(future::until(stop.wait(), requests.recv()).await, None);
/// # });
/// ```
///
/// # Cancel safety
/// It is as safe to drop as `body` and `signal` are.
#[doc(alias = "run_until_cancelled")]
#[track_caller]
pub fn until<T, U, F: Future<Output = T>>(
    signal: impl Future<Output = U>,
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = Option<T>> {
    let site = Location::caller();
    let form =
        Until { sides: Pair::new(body.into_future(), signal, site), output: None, cause: None };
    Borrowing::new("future::until", form, site)
}

pin_project! {
    struct Timeout<F, T> {
        #[pin]
        body: NestedBlock<F, T>,
        limit: Limit,
        timer: DeadlineTimer,
    }
}

impl<T, F: Future<Output = T>> Timeout<F, T> {
    #[inline]
    fn start(name: &'static str, limit: Limit, body: F, site: Site) -> Borrowing<Self, Option<T>> {
        let body = NestedBlock::new(body, site);
        Borrowing::new(name, Self { body, limit, timer: DeadlineTimer::default() }, site)
    }
}

impl<T, F: Future<Output = T>> Form for Timeout<F, T> {
    type Output = Option<T>;

    const MAY_YIELD: bool = true;

    #[inline]
    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<T>, Cause<AnyError>>> {
        let mut this = self.project();
        loop {
            let is_far = this.limit.outlasts_a_poll();
            let deadline = fiber.deadline_of(this.limit);
            let outer = fiber.tighten_deadline(deadline);
            let poll = this.body.as_mut().poll(fiber, cx);
            fiber.deadline.set(outer);
            if poll.is_ready() {
                return poll.map(Ending::into_result);
            }
            // A second reading of the clock would cost as much as the timer.
            if is_far {
                this.timer.arm(deadline, cx.waker());
                return Poll::Pending;
            }
            if this.timer.poll(deadline, cx.waker()).is_none() {
                return Poll::Pending;
            }
            *this.limit = Limit::Running(NEVER);
            this.body.as_mut().stop(Origin::Timeout, fiber);
        }
    }
}

pin_project! {
    struct Until<F, T, S, U> {
        #[pin]
        sides: Pair<F, T, S, U>,
        output: Option<T>,
        cause: Option<Cause<AnyError>>,
    }
}

impl<T, U, F: Future<Output = T>, S: Future<Output = U>> Form for Until<F, T, S, U> {
    type Output = Option<T>;

    const MAY_YIELD: bool = true;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<T>, Cause<AnyError>>> {
        let mut this = self.project();
        while let Some(side) = ready!(this.sides.as_mut().poll_next(fiber, cx)) {
            let ended = match side {
                Either::Left(body) => {
                    this.sides.as_mut().discard(fiber);
                    body.into_result().map(|output| *this.output = output)
                }
                Either::Right(signal) => {
                    this.sides.as_mut().stop_left(Origin::Combinator, fiber);
                    signal.into_result().map(drop)
                }
            };
            if let Err(cause) = ended {
                *this.cause = Some(cause.after(this.cause.take()));
            }
        }
        Poll::Ready(match (this.output.take(), this.cause.take()) {
            (output, None) => Ok(output),
            // An interruption from outside that stopped only the signal does not eat the output.
            (Some(output), Some(cause)) if cause.is_interrupted_only() => Ok(Some(output)),
            (_, Some(cause)) => Err(cause),
        })
    }
}
