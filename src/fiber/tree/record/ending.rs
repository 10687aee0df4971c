//! A fiber's end: publishing its exit, reading that, and waiting for it.
//!
//! The exit has one reader: the `Fiber`, or if that has been dropped, whichever of it and the ending fiber
//! comes second.
//!
//! A fiber that has ended stays in its scope until its exit is read or given up, or the scope closes.
//! The reader is usually the thread that forked, so the scope's lock then never changes cores.

use std::sync::Arc;
use std::task::{Poll, Waker};

use slab::Slab;

use super::{ColdShared, Record};
use crate::cause::Exit;
use crate::fiber::tree::flags::{DETACHED, DONE, IN_PLACE, RELEASED};
use crate::fiber::tree::{CleanupGuard, ErasedExit};
use crate::support::{deep_drop, unwind};

/// What passes between a fiber and the reader of its exit.
#[derive(Default)]
pub(super) enum Handover {
    #[default]
    Empty,
    /// Only before the fiber is done.
    Joiner(Waker),
    /// Only afterwards. Without the box the record would be an unsized type, and each look at a field would
    /// first have to work out where that is, which costs more.
    Exit(Box<dyn ErasedExit>),
}

impl Handover {
    #[inline]
    fn into_exit(self) -> Option<Box<dyn ErasedExit>> {
        if let Self::Exit(exit) = self { Some(exit) } else { None }
    }
}

/// What waits for a fiber's end, besides its joiner.
struct EndListeners {
    watchers: Slab<Waker>,
    cleanups: Vec<Arc<CleanupGuard>>,
}

impl EndListeners {
    #[inline(never)]
    fn release(self) {
        self.watchers.into_iter().for_each(|(_, watcher)| unwind::wake(watcher));
        // Last, so that whoever waits for the cleanup finds the fiber done.
        drop(self.cleanups);
    }
}

impl ColdShared {
    fn take_listeners(&mut self) -> Option<EndListeners> {
        (!self.watchers.is_empty() || !self.cleanups.is_empty()).then(|| EndListeners {
            watchers: std::mem::take(&mut self.watchers),
            cleanups: std::mem::take(&mut self.cleanups),
        })
    }
}

impl Record {
    /// Publishes the exit, and wakes whoever waits.
    #[inline]
    pub(crate) fn finish<A: 'static, E: 'static>(&self, exit: Exit<A, E>)
    where
        Option<Exit<A, E>>: ErasedExit,
    {
        self.env().count_exit(&exit);
        // The flag is never cleared, so an exit that nobody will read needs no box.
        if self.has(DETACHED) {
            self.dispose(&mut Some(exit));
            self.publish(None);
        } else {
            self.publish(Some(Box::new(Some(exit))));
        }
    }

    /// [`finish`](Self::finish) for a fiber whose poller takes the exit.
    #[inline]
    pub(crate) fn finish_in_place<A, E>(&self, exit: &Exit<A, E>) {
        self.env().count_exit(exit);
        self.publish(None);
    }

    fn publish(&self, mut exit: Option<Box<dyn ErasedExit>>) {
        let mut state = self.state.lock();
        // The handle may have gone since the look without the lock.
        if let Some(mut unread) = exit.take_if(|_| self.has(DETACHED)) {
            drop(state);
            self.dispose(&mut *unread);
            state = self.state.lock();
        }
        let waiting =
            std::mem::replace(&mut state.handover, exit.map_or(Handover::Empty, Handover::Exit));
        let departs = self.departs_by(DONE, &mut state);
        // The record of a root that is polled in place would keep its host's task in memory.
        let is_bare = state.cold.is_none() && !self.has(IN_PLACE);
        let listeners = state.cold.as_deref_mut().and_then(ColdShared::take_listeners);
        drop(state);
        if departs {
            self.nursery.remove(&self.member_key, is_bare && self.has(DETACHED));
        }
        if let Handover::Joiner(joiner) = waiting {
            unwind::wake(joiner);
        }
        if let Some(listeners) = listeners {
            listeners.release();
        }
    }

    /// Once the fiber is done, shows `f` the exit's slot. Until then, sets or clears the joiner.
    #[inline]
    pub(crate) fn poll_exit<R>(
        &self,
        joiner: Option<&Waker>,
        f: impl FnOnce(&mut Option<Box<dyn ErasedExit>>) -> R,
    ) -> Poll<R> {
        let mut state = self.state.lock();
        if self.is_done() {
            let mut exit = std::mem::take(&mut state.handover).into_exit();
            let seen = f(&mut exit);
            if let Some(exit) = exit {
                state.handover = Handover::Exit(exit);
            }
            let departs = self.departs_by(RELEASED, &mut state);
            drop(state);
            if departs {
                self.nursery.remove(&self.member_key, false);
            }
            return Poll::Ready(seen);
        }
        let _stale = match (&state.handover, joiner) {
            (Handover::Joiner(known), Some(joiner)) if known.will_wake(joiner) => Handover::Empty,
            _ => std::mem::replace(
                &mut state.handover,
                joiner.cloned().map_or(Handover::Empty, Handover::Joiner),
            ),
        };
        drop(state);
        Poll::Pending
    }

    /// Says that nobody will read the exit.
    pub(crate) fn detach(&self) {
        let mut state = self.state.lock();
        let departs = self.departs_by(DETACHED | RELEASED, &mut state);
        let left = std::mem::take(&mut state.handover);
        drop(state);
        if departs {
            self.nursery.remove(&self.member_key, false);
        }
        if let Some(mut unread) = left.into_exit() {
            if unread.is_success() {
                // The value may own the handle of another fiber, and so on.
                unwind::catch(|| deep_drop::drop_link(unread))
                    .unwrap_or_else(|payload| self.report_panic(payload));
            } else {
                self.dispose(&mut *unread);
            }
        }
    }

    /// Waits for the end, keeping the registration's key in `key`.
    pub(crate) fn poll_done(&self, key: &mut Option<usize>, waker: &Waker) -> Poll<()> {
        let waker = waker.clone();
        let mut state = self.state.lock();
        if self.is_done() {
            *key = None;
            return Poll::Ready(());
        }
        let watchers = &mut state.cold.get_or_insert_default().watchers;
        let _stale = key.map(|key| watchers.remove(key));
        *key = Some(watchers.insert(waker));
        drop(state);
        Poll::Pending
    }

    pub(crate) fn stop_watching(&self, key: usize) {
        let _waker = self.read(|cold| cold.watchers.try_remove(key));
    }
}
