//! The waker of a future that is polled inside somebody else's task.
//!
//! The host's own waker would do to wake it. This one also remembers the wake, so that a dump can tell
//! a fiber that waits for its turn from one that is stuck.

use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::support::shim::Mutex;
use crate::support::unwind;

pub(crate) struct Relay(Mutex<State>);

struct State {
    is_woken: bool,
    host: Option<Waker>,
}

impl Relay {
    /// It starts out woken, for the first poll.
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { is_woken: true, host: None })))
    }

    /// Says whether there has been a wake since the last call.
    pub(crate) fn take_wake(&self) -> bool {
        std::mem::take(&mut self.0.lock().is_woken)
    }

    /// Wakes `host` as soon as there is a wake to take, which may be at once.
    ///
    /// Call it after the poll. A host that parks its thread would lose an earlier wake to a future that
    /// parks too, and a future that has ended would keep the host's task in memory.
    pub(crate) fn forward_to(&self, host: &Waker) {
        // Under one lock, so that each wake is either seen here or finds the host.
        let mut state = self.0.lock();
        if state.is_woken {
            drop(state);
            return host.wake_by_ref();
        }
        let _stale = unwind::replace_waker(&mut state.host, host);
        drop(state);
    }

    pub(super) fn is_woken(&self) -> bool {
        self.0.lock().is_woken
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = self.0.lock();
        state.is_woken = true;
        let host = state.host.take();
        drop(state);
        if let Some(host) = host {
            unwind::wake(host);
        }
    }
}
