//! One receiver's place among a channel's waiters.

use std::task::Waker;

use super::TryRecvError;
use super::shared::{self, Shared};
use crate::select::{Attempt, Claim};
use crate::support::wait::{Site, WaitKind};
use crate::support::wait_list::Key;

/// Its owner passes the same channel to every call, and calls [`leave`](Self::leave) when dropped.
///
/// A step gives `None` if it is not ready, and `Some(None)` if no item will ever come.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Nowhere,
    Queued(Key),
    Watching(Key),
}

impl Place {
    #[inline]
    pub(super) fn is_waiting(self) -> bool {
        !matches!(self, Self::Nowhere)
    }

    /// Receives, or else joins the queue if there is a waker.
    #[inline]
    pub(super) fn receive<T>(
        &mut self,
        shared: &Shared<T>,
        ours: Option<&Claim>,
        waker: Option<&Waker>,
    ) -> Option<Option<T>> {
        if let Self::Watching(_) = self {
            self.leave(shared);
        }
        shared.with(|state, wakes| {
            if let Self::Queued(key) = *self {
                if !state.settle_receiver(key, ours) {
                    state.set_waker(key, waker?, wakes);
                    return None;
                }
                *self = Self::Nowhere;
                return Some(state.remove_receiver(key, wakes));
            }
            settled(state.try_recv(ours, |_| true, wakes)).or_else(|| {
                *self = Self::Queued(state.queue_receiver(ours, waker?));
                None
            })
        })
    }

    /// Receives an item that `accept` likes, or else watches for changes if there is a waker.
    pub(super) fn watch<T>(
        &mut self,
        shared: &Shared<T>,
        ours: Option<&Claim>,
        waker: Option<&Waker>,
        accept: impl FnMut(&T) -> bool,
    ) -> Option<Option<T>> {
        shared.with(|state, wakes| {
            if let Some(key) = self.take() {
                state.cancel_receiver(key, wakes);
            }
            settled(state.try_recv(ours, accept, wakes)).or_else(|| {
                *self = Self::Watching(state.add_watcher(waker?));
                None
            })
        })
    }

    pub(super) fn attempt<T>(
        &mut self,
        shared: &Shared<T>,
        attempt: &mut Attempt<'_>,
        site: Site,
        filter: Option<&mut dyn FnMut(&T) -> bool>,
    ) -> Option<Option<T>> {
        let (ours, waker) = (attempt.claim(), attempt.quiet_waker());
        let received = match filter {
            None => self.receive(shared, ours, waker),
            Some(filter) => {
                self.watch(shared, ours, waker, |item| shared::run_filter(|| filter(item)))
            }
        };
        attempt.conclude(received, shared.wait(WaitKind::Receive, Some(site)))
    }

    #[inline]
    pub(super) fn leave<T>(&mut self, shared: &Shared<T>) {
        #[cold]
        fn cancel<T>(shared: &Shared<T>, key: Key) {
            shared.with(|state, wakes| state.cancel_receiver(key, wakes));
            shared.forget_wait(WaitKind::Receive);
        }
        if let Some(key) = self.take() {
            cancel(shared, key);
        }
    }

    #[inline]
    fn take(&mut self) -> Option<Key> {
        match std::mem::replace(self, Self::Nowhere) {
            Self::Nowhere => None,
            Self::Queued(key) | Self::Watching(key) => Some(key),
        }
    }
}

#[inline]
fn settled<T>(tried: Result<T, TryRecvError>) -> Option<Option<T>> {
    match tried {
        Ok(item) => Some(Some(item)),
        Err(TryRecvError::Closed) => Some(None),
        Err(TryRecvError::Empty) => None,
    }
}
