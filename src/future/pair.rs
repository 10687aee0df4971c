//! Two bodies side by side.

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use crate::cause::Origin;
use crate::fiber::{Current, Ending, NestedBlock};
use crate::support::either::Either;
use crate::support::site::Site;
use crate::turn;

pin_project! {
    /// `L` gives an `A`, and `R` a `B`.
    pub(super) struct Pair<L, A, R, B> {
        #[pin]
        left: NestedBlock<L, A>,
        #[pin]
        right: NestedBlock<R, B>,
        // Set when the left has used up tokio's budget, and left none for the right.
        right_goes_first: bool,
    }
}

impl<A, B, L: Future<Output = A>, R: Future<Output = B>> Pair<L, A, R, B> {
    pub(super) fn new(left: L, right: R, site: Site) -> Self {
        Self {
            left: NestedBlock::new(left, site),
            right: NestedBlock::new(right, site),
            right_goes_first: false,
        }
    }

    pub(super) fn stop_left(self: Pin<&mut Self>, origin: Origin, fiber: &Current) {
        self.project().left.stop(origin, fiber);
    }

    /// Stops whichever side is running, whose result nobody wants.
    pub(super) fn discard(self: Pin<&mut Self>, fiber: &Current) {
        let this = self.project();
        this.left.stop(Origin::Discarded, fiber);
        this.right.stop(Origin::Discarded, fiber);
    }

    /// The next side to end, or `None` once both have.
    #[inline(always)]
    pub(super) fn poll_next(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Either<Ending<A>, Ending<B>>>> {
        let mut this = self.project();
        let right_goes_first = std::mem::take(this.right_goes_first);
        for (is_second, is_right) in [(false, right_goes_first), (true, !right_goes_first)] {
            // A busy side must not starve the other.
            let _reserve = is_second.then(turn::reserve);
            let poll = match is_right {
                false if !this.left.is_done() => {
                    this.left.as_mut().poll(fiber, cx).map(Either::Left)
                }
                true if !this.right.is_done() => {
                    this.right.as_mut().poll(fiber, cx).map(Either::Right)
                }
                _ => continue,
            };
            if poll.is_ready() {
                return poll.map(Some);
            }
            *this.right_goes_first |= !is_second && !is_right && !turn::has_host_budget_left();
        }
        if this.left.is_done() && this.right.is_done() { Poll::Ready(None) } else { Poll::Pending }
    }
}
