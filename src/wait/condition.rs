//! Waiting until something holds.
//!
//! `event_listener::Event` wakes under its lock, so it will not do for wakers that are not ours.

use std::future::poll_fn;
use std::ops::Deref;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::support::shim::Mutex;
use crate::support::wait_list::{Key, ONLY, WaitList, locked};
use crate::turn::{self, Refused, Wait};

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

    pub(crate) fn waiters(&self) -> usize {
        self.0.lock().len()
    }

    /// Waits until `holds` does. Whoever makes it true must then call [`notify`](Self::notify).
    pub(crate) async fn until(&self, wait: Wait, mut holds: impl FnMut() -> bool) {
        let mut waiter = ConditionWait::new(self);
        poll_fn(|cx| waiter.poll(wait, cx, || holds().then_some(()))).await;
    }
}

/// As a waker it notifies, so that a primitive can have that happen after it has released its lock.
impl Wake for Condition {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}

/// One wait for the [`Condition`] that `C` points to.
pub(crate) struct ConditionWait<C: Deref<Target = Condition>> {
    condition: C,
    /// Its registration, and what it told dumps.
    place: Option<(Key, Wait)>,
    refused: Refused,
}

impl<C: Deref<Target = Condition>> ConditionWait<C> {
    pub(crate) fn new(condition: C) -> Self {
        Self { condition, place: None, refused: Refused::default() }
    }

    /// Waits until `look` finds something.
    pub(crate) fn poll<T>(
        &mut self,
        wait: Wait,
        cx: &mut Context<'_>,
        look: impl FnMut() -> Option<T>,
    ) -> Poll<T> {
        let (mut refused, site) = (self.refused, wait.site.unwrap_or(Location::caller()));
        let poll = refused.metered_unless(self.place.is_some(), site, cx, |cx| {
            let Some(found) = self.look_or_register(wait, Some(cx.waker()), look) else {
                turn::note_wait(wait, cx.waker());
                return Poll::Pending;
            };
            Poll::Ready(found)
        });
        self.refused = refused;
        poll
    }

    /// Gives what `look` finds, or else leaves `waker` to hear of the next change.
    pub(crate) fn look_or_register<T>(
        &mut self,
        wait: Wait,
        waker: Option<&Waker>,
        mut look: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        let found = look().or_else(|| {
            let waker = waker?;
            locked(&self.condition.0, |waiters, wakes| match self.place {
                Some((key, _)) => waiters.set_waker(key, waker, wakes),
                None => self.place = Some((waiters.push(ONLY, waker), wait)),
            });
            // A change since the first look has woken nobody.
            look()
        })?;
        self.unregister();
        Some(found)
    }

    pub(crate) fn withdraw(&mut self) {
        if let Some(wait) = self.unregister() {
            turn::forget_wait(wait.kind, wait.target);
        }
    }

    fn unregister(&mut self) -> Option<Wait> {
        let (key, wait) = self.place.take()?;
        locked(&self.condition.0, |waiters, wakes| *waiters.remove(key, wakes));
        Some(wait)
    }
}

impl<C: Deref<Target = Condition>> Drop for ConditionWait<C> {
    fn drop(&mut self) {
        self.withdraw();
    }
}
