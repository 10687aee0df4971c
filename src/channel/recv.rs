use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::FusedFuture;

use super::position::RecvPosition;
use super::shared::Shared;
use super::state::State;
use crate::select::queue::Owner;
use crate::select::{Attempt, Filterable, Source};
use crate::support::site::Site;
use crate::support::wait_list::Wakes;
use crate::turn::{self, WaitKind};

/// The future of [`Receiver::recv`](super::Receiver::recv), and a [`Source`].
///
/// Used again after it has completed, it receives another item.
///
/// # Cancel safety
///
/// Dropping it loses nothing. An item that it had been given goes to the next receiver.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Recv<'a, T> {
    shared: &'a Shared<T>,
    site: Site,
    place: RecvPosition,
}

impl<'a, T> Recv<'a, T> {
    #[inline]
    pub(super) fn new(shared: &'a Shared<T>, site: Site) -> Self {
        Self { shared, site, place: RecvPosition::default() }
    }
}

impl<T> Future for Recv<'_, T> {
    type Output = Option<T>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Self { shared, site, place } = self.get_mut();
        if let RecvPosition::Done = place {
            *place = RecvPosition::default();
        }
        let mut has_waited = true;
        if let RecvPosition::Nowhere(refused) = place {
            ready!(refused.poll_allowed(site, cx));
            has_waited = false;
        }
        let Some(item) = place.receive_alone(shared, cx.waker()) else {
            turn::note_wait(shared.wait(WaitKind::Receive, Some(site)), cx.waker());
            return Poll::Pending;
        };
        if !has_waited {
            turn::charge();
        }
        *place = RecvPosition::Done;
        Poll::Ready(item)
    }
}

impl<T> FusedFuture for Recv<'_, T> {
    fn is_terminated(&self) -> bool {
        matches!(self.place, RecvPosition::Done)
    }
}

impl<T> Source for Recv<'_, T> {
    type Output = Option<T>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Option<T>> {
        self.place.attempt(self.shared, attempt, self.site, None)
    }

    fn withdraw(&mut self) {
        self.place.leave(self.shared);
    }
}

impl<T> Filterable for Recv<'_, T> {
    type Item = T;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&T) -> bool,
    ) -> Option<Option<T>> {
        self.place.attempt(self.shared, attempt, self.site, Some(accept))
    }
}

impl<T> Drop for Recv<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.place.leave(self.shared);
    }
}

impl<T> fmt::Debug for Recv<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.describe("Recv", f)
    }
}

/// The future of [`Receiver::recv_many`](super::Receiver::recv_many).
///
/// # Cancel safety
///
/// Dropping it loses nothing.
#[must_use = "futures do nothing unless they are awaited"]
pub struct RecvMany<'a, T> {
    first: Recv<'a, T>,
    batch: &'a mut Vec<T>,
    limit: usize,
}

impl<'a, T> RecvMany<'a, T> {
    pub(super) fn new(first: Recv<'a, T>, batch: &'a mut Vec<T>, limit: usize) -> Self {
        Self { first, batch, limit }
    }
}

impl<T> Future for RecvMany<'_, T> {
    type Output = usize;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<usize> {
        let Self { first, batch, limit } = self.get_mut();
        let Some(item) = ready!(Pin::new(&mut *first).poll(cx)) else { return Poll::Ready(0) };
        batch.push(item);
        let more = first.shared.with(|state, wakes| {
            // The effect around it may have been dropped since the first item.
            let limit = if Owner::is_current_revoked() { 0 } else { *limit - 1 };
            drain(state, batch, limit, wakes)
        });
        Poll::Ready(1 + more)
    }
}

impl<T> fmt::Debug for RecvMany<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.shared.describe("RecvMany", f)
    }
}

/// Moves up to `limit` items that are there now to `batch`, and counts them.
pub(super) fn drain<T>(
    state: &mut State<T>,
    batch: &mut Vec<T>,
    limit: usize,
    wakes: &mut Wakes,
) -> usize {
    let before = batch.len();
    batch.reserve(state.len().min(limit));
    batch.extend(std::iter::from_fn(|| state.try_recv(wakes).ok()).take(limit));
    batch.len() - before
}
