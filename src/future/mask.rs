//! Holding interruption off, and hearing of it.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::named;
use crate::cause::{AnyError, Cause};
use crate::fiber::{Borrowing, Current, Form, Hold, NestedBlock, Ruled, Rules};
use crate::turn::{self, Refused, Wait, WaitKind};

/// Holds off interruption from when `body` starts until the `.await` has returned its output.
///
/// If an interruption is pending already, `body` does not start. Timeouts inside it still work. This is
/// [`Effect::uninterruptible`](crate::Effect::uninterruptible) for a body that borrows.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{future, sleep};
///
/// # futures::executor::block_on(async {
/// let mut sent = Vec::new();
/// let reply = future::uninterruptible(async {
///     sent.push("head");
///     sleep(Duration::from_millis(5)).await;
///     sent.push("body");
/// });
/// assert_eq!(future::timeout(Duration::ZERO, reply).await, Some(()));
/// assert_eq!(sent, ["head", "body"]);
/// # });
/// ```
///
/// # Cancel safety
/// This function is not cancel safe: other code that drops the future, such as `tokio::select!`,
/// stops `body` where it is. That is [reported](super#what-is-protected).
#[doc(alias("uncancelable", "shield"))]
#[track_caller]
pub fn uninterruptible<T, F: Future<Output = T>>(
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = T> {
    let site = Location::caller();
    Borrowing::new(
        UNINTERRUPTIBLE,
        Masked { body: NestedBlock::new(body.into_future(), site) },
        site,
    )
}

/// Ready once the running code has been asked to stop, even if a mask holds that request off.
///
/// Its `.await` returns as usual, and the request stays pending. Masked code uses it to stop at a
/// point of its own choosing. Outside a fiber and the other functions of this module, it is never
/// ready.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{channel, future};
///
/// # futures::executor::block_on(async {
/// let (_tx, requests) = channel::unbounded::<u32>();
/// let serve = future::uninterruptible(async {
///     while let Some(Some(_request)) = future::until(future::interrupted(), requests.recv()).await {}
///     "said goodbye"
/// });
/// assert_eq!(future::timeout(Duration::from_millis(1), serve).await, Some("said goodbye"));
/// # });
/// ```
///
/// # Cancel safety
/// Dropping it loses nothing.
#[doc(alias = "cancelled")]
#[track_caller]
pub fn interrupted() -> impl Future<Output = ()> + Send {
    let (site, mut hold, mut refused) = (Location::caller(), Hold::default(), Refused::default());
    let is_requested =
        |fiber: Option<&Current>| fiber.is_some_and(|fiber| fiber.is_stop_requested());
    let requested = poll_fn(move |cx| {
        if hold.around(cx, |_| Current::with(is_requested)) {
            // It is ready for good from now on, so only the budget can stop a loop around it.
            return refused.metered_unless(hold.is_taken(), site, cx, |_| Poll::Ready(()));
        }
        // The block has its holds polled at each new request, whatever wraps them.
        hold.take(cx);
        turn::note_wait_without_waker(Wait::new(WaitKind::Event, site));
        Poll::Pending
    });
    named("future::interrupted", site, requested)
}

const UNINTERRUPTIBLE: &str = "future::uninterruptible";

struct MaskedBody;

impl Ruled for MaskedBody {
    const RULES: Rules =
        Rules { is_checked: true, is_finalizer: false, ..Rules::cleanup(UNINTERRUPTIBLE) };
}

pin_project! {
    struct Masked<F, T> {
        #[pin]
        body: NestedBlock<F, T, MaskedBody>,
    }
}

impl<T, F: Future<Output = T>> Form for Masked<F, T> {
    type Output = T;

    const MAY_YIELD: bool = true;

    #[inline]
    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, Cause<AnyError>>> {
        Poll::Ready(ready!(self.project().body.poll(fiber, cx)).into_output())
    }
}
