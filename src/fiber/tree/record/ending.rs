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
use crate::cause::{Erasable, Exit, StoredExit};
use crate::fiber::tree::CleanupGuard;
use crate::fiber::tree::flags::{DETACHED, DONE, IN_PLACE, RELEASED};
use crate::support::ready_queue::KeySender;
use crate::support::unwind;

/// Who is told of a fiber's end, in order to read its exit.
pub(crate) enum Joiner {
    Task(Waker),
    /// The owner of a set of fibers, which may put off hearing of a plain success.
    Set(KeySender),
}

impl Joiner {
    #[inline(always)]
    fn notify(self, is_urgent: bool) {
        match self {
            Self::Task(waker) => unwind::wake(waker),
            Self::Set(key) => key.send(is_urgent),
        }
    }
}

/// What passes between a fiber and the reader of its exit.
#[derive(Default)]
pub(super) enum Handover {
    #[default]
    Empty,
    /// Only before the fiber is done.
    Joiner(Joiner),
    /// Only afterwards. Without a box the record would be an unsized type, and each look at a field would
    /// first have to work out where that is, which costs more.
    Exit(StoredExit),
}

// Each arm takes its own contents, as the destructor of the whole is too large to be inlined.
impl Handover {
    #[inline]
    fn into_joiner(self) -> Option<Joiner> {
        match self {
            Self::Empty => None,
            Self::Joiner(joiner) => Some(joiner),
            Self::Exit(_exit) => None,
        }
    }

    #[inline]
    fn into_exit(self) -> Option<StoredExit> {
        match self {
            Self::Empty => None,
            Self::Joiner(_joiner) => None,
            Self::Exit(exit) => Some(exit),
        }
    }

    /// Only before the fiber is done.
    #[inline]
    fn replace_joiner(&mut self, joiner: Option<Joiner>) -> Option<Joiner> {
        std::mem::replace(self, joiner.map(Self::Joiner).unwrap_or_default()).into_joiner()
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
    pub(crate) fn finish<A: Send + 'static, E: Erasable>(&self, exit: Exit<A, E>) {
        self.shared().count_exit(&exit);
        let has_failed = exit.is_err();
        // The flag is never cleared, so an exit that nobody will read needs no box.
        if self.has(DETACHED) {
            self.dispose(&mut Some(exit));
            self.publish(None, has_failed);
        } else {
            self.publish(Some(StoredExit::new(exit)), has_failed);
        }
    }

    /// [`finish`](Self::finish) for a fiber whose poller takes the exit.
    #[inline]
    pub(crate) fn finish_in_place<A, E>(&self, exit: &Exit<A, E>) {
        self.shared().count_exit(exit);
        self.publish(None, exit.is_err());
    }

    fn publish(&self, mut exit: Option<StoredExit>, has_failed: bool) {
        let mut state = self.state.lock();
        // The handle may have gone since the look without the lock.
        if let Some(unread) = exit.take_if(|_| self.has(DETACHED)) {
            drop(state);
            self.dispose_stored(unread);
            state = self.state.lock();
        }
        let waiting =
            std::mem::replace(&mut state.handover, exit.map(Handover::Exit).unwrap_or_default());
        let departs = self.departs_by(DONE, &mut state);
        // The record of a root that is polled in place would keep its host's task in memory.
        let is_bare = state.cold.is_none() && !self.has(IN_PLACE);
        let listeners = state.cold.as_deref_mut().and_then(ColdShared::take_listeners);
        drop(state);
        if departs {
            self.nursery.remove(&self.member_key, is_bare && self.has(DETACHED));
        }
        if let Some(joiner) = waiting.into_joiner() {
            // Writes to refs that were merged late could undo the joiner's own later ones.
            joiner.notify(has_failed || self.has_changes());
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
        f: impl FnOnce(&mut Option<StoredExit>) -> R,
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
            (Handover::Joiner(Joiner::Task(known)), Some(new)) if known.will_wake(new) => None,
            _ => state.handover.replace_joiner(joiner.cloned().map(Joiner::Task)),
        };
        drop(state);
        Poll::Pending
    }

    /// Undoes the taking of the exit, which is then reported as ever if nobody reads it.
    pub(crate) fn put_back(&self, exit: StoredExit) {
        let _ = self.poll_exit(None, |slot| *slot = Some(exit));
    }

    /// Has `joiner` told of the end, at once if that has come.
    pub(crate) fn set_joiner(&self, joiner: Joiner) {
        let mut state = self.state.lock();
        if self.is_done() {
            drop(state);
            return joiner.notify(true);
        }
        let _stale = state.handover.replace_joiner(Some(joiner));
        drop(state);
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
        if let Some(unread) = left.into_exit() {
            self.dispose_stored(unread);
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
