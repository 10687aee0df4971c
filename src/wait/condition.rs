//! Waiting until something holds.
//!
//! `event_listener::Event` wakes under its lock, so it will not do for wakers that are not ours.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use crate::support::shim::Mutex;
use crate::support::wait_list::{Key, ONLY, WaitList, locked};
use crate::turn::{self, Wait};

/// The waiters for a condition whose state is kept elsewhere.
pub(crate) struct Condition(Mutex<WaitList<()>>);

impl Default for Condition {
    fn default() -> Self {
        Self(Mutex::new(WaitList::new()))
    }
}

impl Condition {
    /// Has every waiter look again.
    pub(crate) fn notify(&self) {
        locked(&self.0, |waiters, wakes| waiters.nudge_all(ONLY, wakes));
    }

    /// Waits until `holds` does. Whoever makes it true must then call [`notify`](Self::notify).
    pub(crate) async fn until(&self, wait: Wait, mut holds: impl FnMut() -> bool) {
        poll_fn(turn::poll_budget).await;
        if holds() {
            return;
        }
        let mut waiter = Waiter { condition: self, key: None };
        poll_fn(|cx| {
            waiter.register(cx.waker());
            if holds() {
                return Poll::Ready(());
            }
            turn::note_wait(wait, cx.waker());
            Poll::Pending
        })
        .await;
    }
}

struct Waiter<'a> {
    condition: &'a Condition,
    key: Option<Key>,
}

impl Waiter<'_> {
    fn register(&mut self, waker: &Waker) {
        locked(&self.condition.0, |waiters, wakes| match self.key {
            Some(key) => waiters.set_waker(key, waker, wakes),
            None => self.key = Some(waiters.push(ONLY, (), waker)),
        });
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            locked(&self.condition.0, |waiters, wakes| waiters.remove(key, wakes));
        }
    }
}
