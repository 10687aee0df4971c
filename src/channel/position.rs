//! One receiver's place among a channel's waiters.

use std::task::Waker;

use super::TryRecvError;
use super::shared::{self, Shared};
use super::state::State;
use crate::select::{Attempt, Claim};
use crate::support::site::Site;
use crate::support::wait_list::{Key, Wakes};
use crate::turn::WaitKind;

/// Its owner passes the same channel to every call, and calls [`leave`](Self::leave) when dropped.
///
/// A step gives `None` if it is not ready, and `Some(None)` if no item will ever come.
#[derive(Clone, Copy)]
pub(super) enum RecvPosition {
    Nowhere,
    Head,
    Queued(Key),
    Watching(Key),
}

impl RecvPosition {
    #[inline]
    pub(super) fn is_waiting(self) -> bool {
        !matches!(self, Self::Nowhere)
    }

    /// Receives outside any select, or else waits.
    #[inline]
    pub(super) fn receive_alone<T>(
        &mut self,
        shared: &Shared<T>,
        waker: &Waker,
    ) -> Option<Option<T>> {
        match self {
            Self::Nowhere => shared.with(|state, wakes| {
                settled(state.try_recv(None, |_| true, wakes)).or_else(|| {
                    *self = if state.take_head(waker) {
                        Self::Head
                    } else {
                        Self::Queued(state.queue_receiver(None, waker))
                    };
                    None
                })
            }),
            Self::Head => shared.with(|state, wakes| {
                state.settle_head(waker, wakes).inspect(|_| *self = Self::Nowhere)
            }),
            Self::Queued(_) | Self::Watching(_) => self.receive(shared, None, Some(waker)),
        }
    }

    /// Receives, or else joins the queue if there is a waker.
    #[inline(never)]
    fn receive<T>(
        &mut self,
        shared: &Shared<T>,
        ours: Option<&Claim>,
        waker: Option<&Waker>,
    ) -> Option<Option<T>> {
        if let Self::Watching(_) | Self::Head = self {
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
            self.cancel(state, wakes);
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
        fn leave_now<T>(place: &mut RecvPosition, shared: &Shared<T>) {
            shared.with(|state, wakes| place.cancel(state, wakes));
            shared.forget_wait(WaitKind::Receive);
        }
        if self.is_waiting() {
            leave_now(self, shared);
        }
    }

    fn cancel<T>(&mut self, state: &mut State<T>, wakes: &mut Wakes) {
        match std::mem::replace(self, Self::Nowhere) {
            Self::Nowhere => {}
            Self::Head => state.cancel_head(wakes),
            Self::Queued(key) | Self::Watching(key) => state.cancel_receiver(key, wakes),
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
