//! One receiver's place among a channel's waiters.

use std::task::Waker;

use super::shared::{self, Shared};
use super::state::State;
use crate::select::{Attempt, Caller};
use crate::support::site::Site;
use crate::support::wait_list::{Key, Wakes};
use crate::turn::{Refused, WaitKind};

/// Its owner passes the same channel to every call, and calls [`leave`](Self::leave) when dropped.
///
/// A step gives `None` if it is not ready, and `Some(None)` if no item will ever come.
#[derive(Clone, Copy)]
pub(super) enum RecvPosition {
    /// Only a receive that is not waiting can be refused, so this is where it keeps that.
    Nowhere(Refused),
    Head,
    Queued(Key),
    Watching(Key),
    /// Nowhere, and its future has given its output.
    Done,
}

impl Default for RecvPosition {
    #[inline]
    fn default() -> Self {
        Self::Nowhere(Refused::default())
    }
}

impl RecvPosition {
    /// Receives outside any select, or else waits.
    #[inline(never)]
    pub(super) fn receive_alone<T>(
        &mut self,
        shared: &Shared<T>,
        waker: &Waker,
    ) -> Option<Option<T>> {
        shared.with(
            #[inline(always)]
            |state, wakes| {
                match self {
                    Self::Nowhere(_) => match state.receive_at_once(wakes) {
                        Ok(item) => return Some(item),
                        Err(true) if state.take_head(waker) => {
                            *self = Self::Head;
                            return None;
                        }
                        Err(_) => {}
                    },
                    Self::Head => match state.poll_head(waker, wakes) {
                        Ok(received) => return received.inspect(|_| *self = Self::default()),
                        Err(key) => *self = Self::Queued(key),
                    },
                    Self::Queued(_) | Self::Watching(_) | Self::Done => {}
                }
                self.receive(state, Caller::plain(waker), wakes)
            },
        )
    }

    #[inline(never)]
    fn receive<T>(
        &mut self,
        state: &mut State<T>,
        caller: Caller<'_>,
        wakes: &mut Wakes,
    ) -> Option<Option<T>> {
        let mut place = if let Self::Queued(key) = *self { Some(key) } else { None };
        if place.is_none() {
            self.cancel(state, wakes);
        }
        let received = state.receive(&mut place, caller, wakes);
        *self = place.map_or_else(Self::default, Self::Queued);
        received
    }

    /// Receives an item that `accept` likes, or else watches for changes if the caller waits.
    pub(super) fn watch<T>(
        &mut self,
        shared: &Shared<T>,
        caller: Caller<'_>,
        accept: impl FnMut(&T) -> bool,
    ) -> Option<Option<T>> {
        /// Records the place even if `accept` panics.
        struct Watcher<'a>(&'a mut RecvPosition, Option<Key>);
        impl Drop for Watcher<'_> {
            #[inline]
            fn drop(&mut self) {
                *self.0 = self.1.map_or_else(RecvPosition::default, RecvPosition::Watching);
            }
        }
        shared.with(|state, wakes| {
            let place = if let Self::Watching(key) = *self { Some(key) } else { None };
            if place.is_none() {
                self.cancel(state, wakes);
            }
            let mut watcher = Watcher(self, place);
            state.watch(&mut watcher.1, caller, accept, wakes)
        })
    }

    pub(super) fn attempt<T>(
        &mut self,
        shared: &Shared<T>,
        attempt: &mut Attempt<'_>,
        site: Site,
        filter: Option<&mut dyn FnMut(&T) -> bool>,
    ) -> Option<Option<T>> {
        let caller = attempt.caller();
        let received = match filter {
            None => shared.with(|state, wakes| self.receive(state, caller, wakes)),
            Some(filter) => self.watch(shared, caller, |item| shared::run_filter(|| filter(item))),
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
        if !matches!(self, Self::Nowhere(_) | Self::Done) {
            leave_now(self, shared);
        }
    }

    #[inline]
    fn cancel<T>(&mut self, state: &mut State<T>, wakes: &mut Wakes) {
        match std::mem::take(self) {
            Self::Nowhere(_) | Self::Done => {}
            Self::Head => state.cancel_head(wakes),
            Self::Queued(key) | Self::Watching(key) => state.cancel_receiver(key, wakes),
        }
    }
}
