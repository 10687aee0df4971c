use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use super::shared::{Shared, UNBOUNDED};
use super::{SendError, TrySendError};
use crate::select::{Attempt, Caller, Claim, Source};
use crate::support::site::Site;
use crate::support::wait_list::Key;
use crate::turn::{self, Refused, WaitKind};

/// Extra steps for a send that never waits for room. Nothing else makes such a sender let its receiver
/// run, and a long buffer is slow because it leaves the cache.
const UNBOUNDED_SURCHARGE: u8 = 31;

/// The future of [`Sender::send`](super::Sender::send), and a [`Source`].
///
/// # Cancel safety
///
/// Dropped while it waits, it has either delivered its item or drops it.
/// [`cancel`](Self::cancel) tells which.
#[must_use = "futures do nothing unless they are awaited"]
pub struct SendFuture<'a, T> {
    shared: &'a Shared<T>,
    site: Site,
    stage: Stage<T>,
    refused: Refused,
}

enum Stage<T> {
    Holding(T),
    /// The item is in the channel's list of waiters.
    Waiting(Key),
    /// The item was taken, but the send was withdrawn before it could say so.
    Delivered,
    Finished,
}

impl<'a, T> SendFuture<'a, T> {
    #[inline]
    pub(super) fn new(shared: &'a Shared<T>, item: T, site: Site) -> Self {
        Self { shared, site, stage: Stage::Holding(item), refused: Refused::default() }
    }

    /// Gives up, and returns the item if the send still has it.
    ///
    /// ```
    /// use fibrant::select::select;
    ///
    /// let (tx, _rx) = fibrant::channel::rendezvous();
    /// let mut send = tx.send("unwanted");
    /// assert!(select(&mut send).try_now().is_none());
    /// assert_eq!(send.cancel(), Some("unwanted"));
    /// ```
    pub fn cancel(mut self) -> Option<T> {
        self.withdraw();
        match mem::replace(&mut self.stage, Stage::Finished) {
            Stage::Holding(item) => Some(item),
            _ => None,
        }
    }

    fn advance(&mut self, caller: Caller<'_>) -> Option<Result<(), SendError<T>>> {
        match self.stage {
            Stage::Finished => panic!("the send at {} was used after it had completed", self.site),
            Stage::Holding(_) => return self.start(caller),
            Stage::Delivered => Claim::take(caller.claim).then_some(())?,
            Stage::Waiting(key) => {
                let undelivered = self.shared.with(|state, wakes| {
                    state.poll_sender(key, caller, wakes).then(|| state.remove_sender(key, wakes))
                })?;
                if let Some(item) = undelivered {
                    // The channel has closed, or the send was dismissed and has moved since.
                    self.stage = Stage::Holding(item);
                    return self.start(caller);
                }
            }
        }
        self.stage = Stage::Finished;
        Some(Ok(()))
    }

    #[inline]
    fn start(&mut self, caller: Caller<'_>) -> Option<Result<(), SendError<T>>> {
        let (stage, Caller { claim: ours, waker, .. }) = (&mut self.stage, caller);
        self.shared.with(|state, wakes| {
            if caller.is_revoked() {
                return None;
            }
            let Stage::Holding(item) = mem::replace(stage, Stage::Finished) else {
                unreachable!("only a send that holds its item starts")
            };
            *stage = match (state.try_send(item, ours, wakes), waker) {
                (Ok(()), _) => {
                    if state.capacity() == UNBOUNDED {
                        turn::spend_up_to(UNBOUNDED_SURCHARGE);
                    }
                    return Some(Ok(()));
                }
                (Err(TrySendError::Closed(item)), _) => return Some(Err(SendError(item))),
                (Err(TrySendError::Full(item)), None) => Stage::Holding(item),
                (Err(TrySendError::Full(item)), Some(waker)) => {
                    Stage::Waiting(state.queue_sender(Some(item), ours, waker, wakes))
                }
            };
            None
        })
    }

    #[cold]
    fn leave_queue(&mut self, key: Key) {
        let item = self.shared.with(|state, wakes| state.remove_sender(key, wakes));
        self.stage = item.map_or(Stage::Delivered, Stage::Holding);
        self.shared.forget_wait(WaitKind::Send);
    }
}

impl<T> Unpin for SendFuture<'_, T> {}

impl<T> Future for SendFuture<'_, T> {
    type Output = Result<(), SendError<T>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let has_waited = !matches!(self.stage, Stage::Holding(_));
        let sent = if has_waited {
            self.advance(Caller::plain(cx.waker()))
        } else {
            let site = self.site;
            ready!(self.refused.poll_allowed(site, cx));
            self.start(Caller::plain(cx.waker())).inspect(|_| turn::charge())
        };
        let Some(sent) = sent else {
            turn::note_wait(self.shared.wait(WaitKind::Send, Some(self.site)), cx.waker());
            return Poll::Pending;
        };
        Poll::Ready(sent)
    }
}

impl<T> Source for SendFuture<'_, T> {
    type Output = Result<(), SendError<T>>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
        let sent = self.advance(attempt.caller());
        attempt.conclude(sent, self.shared.wait(WaitKind::Send, Some(self.site)))
    }

    #[inline]
    fn withdraw(&mut self) {
        if let Stage::Waiting(key) = self.stage {
            self.leave_queue(key);
        }
    }
}

impl<T> Drop for SendFuture<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl<T> fmt::Debug for SendFuture<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.describe("SendFuture", f)
    }
}
