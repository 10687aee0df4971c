//! A run queue that someone else empties: the owner of a runtime that has no threads.

use std::collections::VecDeque;
use std::task::Waker;

use super::Runnable;
use super::threads::off_this_stack;
use crate::support::shim::Mutex;
use crate::support::{deep_drop, unwind};

/// Any thread may push. One owner takes.
#[derive(Default)]
pub(crate) struct Inbox(Mutex<State>);

#[derive(Default)]
struct State {
    queue: VecDeque<Runnable>,
    owner: Option<Waker>,
    closed: bool,
}

impl Inbox {
    pub(super) fn push(&self, runnable: Runnable) {
        let mut state = self.0.lock();
        if state.closed {
            drop(state);
            return off_this_stack(|| deep_drop::drop_link(runnable));
        }
        state.queue.push_back(runnable);
        let owner = state.owner.take();
        drop(state);
        if let Some(owner) = owner {
            unwind::wake(owner);
        }
    }

    pub(crate) fn pop(&self) -> Option<Runnable> {
        self.0.lock().queue.pop_front()
    }

    /// Takes the task at the position that `choose` picks, given how many there are.
    pub(crate) fn pop_chosen(&self, choose: impl FnOnce(usize) -> usize) -> Option<Runnable> {
        let mut state = self.0.lock();
        let len = state.queue.len();
        (len > 0).then(|| state.queue.swap_remove_back(choose(len)))?
    }

    /// Wakes `waker` as soon as there is a task to take, which may be at once.
    pub(crate) fn wake_when_filled(&self, waker: &Waker) {
        let mut state = self.0.lock();
        let filled = !state.queue.is_empty();
        let _stale = if filled {
            state.owner.take()
        } else {
            unwind::replace_waker(&mut state.owner, waker)
        };
        drop(state);
        if filled {
            waker.wake_by_ref();
        }
    }

    /// Drops the queued tasks, and any that come later. The owner cancels every task first.
    pub(crate) fn close(&self) {
        let closed = State { closed: true, ..State::default() };
        let _left = std::mem::replace(&mut *self.0.lock(), closed);
    }
}
