//! A value that is set once and awaited by many: the inside of a promise and of a latch.
//!
//! The lock guards the waiters and decides who sets the value. The value has a lock of its own,
//! which only serves to clone a type that is not `Sync`.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::select::Attempt;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::wait_list::{Key, ONLY, WaitList, locked};
use crate::turn::{self, Refused, Wait, WaitKind};

pub(super) struct SetOnce<V> {
    state: Mutex<State>,
    value: Mutex<Option<V>>,
}

struct State {
    is_set: bool,
    waiters: WaitList<()>,
}

impl<V> SetOnce<V> {
    pub(super) fn new() -> Self {
        let state = State { is_set: false, waiters: WaitList::new() };
        Self { state: Mutex::new(state), value: Mutex::new(None) }
    }

    /// Sets the value to `wrap(argument)`, or hands `argument` back if there is one already.
    pub(super) fn set<T>(&self, argument: T, wrap: fn(T) -> V) -> Result<(), T> {
        locked(&self.state, |state, wakes| {
            if state.is_set {
                return Err(argument);
            }
            *self.value.lock() = Some(wrap(argument));
            state.is_set = true;
            state.waiters.serve_all(ONLY, wakes);
            Ok(())
        })
    }

    pub(super) fn is_set(&self) -> bool {
        self.state.lock().is_set
    }

    pub(super) fn waiters(&self) -> usize {
        self.state.lock().waiters.len()
    }

    pub(super) fn get(&self) -> Option<V>
    where
        V: Clone,
    {
        self.value.lock().clone()
    }
}

/// One wait for a [`SetOnce`].
pub(super) struct Listener<V> {
    pub(super) once: Arc<SetOnce<V>>,
    site: Site,
    place: Option<Key>,
    refused: Refused,
}

impl<V> Listener<V> {
    pub(super) fn new(once: &Arc<SetOnce<V>>, site: Site) -> Self {
        Self { once: Arc::clone(once), site, place: None, refused: Refused::default() }
    }

    pub(super) fn withdraw(&mut self) {
        if let Some(key) = self.place.take() {
            locked(&self.once.state, |state, wakes| *state.waiters.remove(key, wakes));
            turn::forget_wait(WaitKind::Event, self.wait().target);
        }
    }

    fn wait(&self) -> Wait {
        Wait::on(WaitKind::Event, &*self.once, self.site)
    }

    /// Says whether the value is set, and otherwise leaves `waker` with it.
    fn listen(&mut self, waker: Option<&Waker>) -> bool {
        locked(&self.once.state, |state, wakes| {
            match (self.place, waker) {
                (Some(key), _) if state.is_set => {
                    self.place = None;
                    state.waiters.remove(key, wakes);
                }
                (Some(key), Some(waker)) => state.waiters.set_waker(key, waker, wakes),
                (None, Some(waker)) if !state.is_set => {
                    self.place = Some(state.waiters.push(ONLY, waker));
                }
                _ => {}
            }
            state.is_set
        })
    }
}

impl<V: Clone> Listener<V> {
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<V> {
        let mut refused = self.refused;
        let poll = refused.metered_unless(self.place.is_some(), self.site, cx, |cx| {
            if self.listen(Some(cx.waker())) {
                return Poll::Ready(self.once.get().expect("the value was set"));
            }
            turn::note_wait(self.wait(), cx.waker());
            Poll::Pending
        });
        self.refused = refused;
        poll
    }

    pub(super) fn attempt(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: impl FnOnce(&V) -> bool,
    ) -> Option<V> {
        if !self.listen(attempt.quiet_waker()) {
            attempt.note(self.wait());
            return None;
        }
        self.once.get().filter(|value| accept(value) && attempt.commit())
    }
}

impl<V> Drop for Listener<V> {
    fn drop(&mut self) {
        self.withdraw();
    }
}
