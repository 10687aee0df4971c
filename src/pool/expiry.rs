//! Closing idle resources when their time is up.
//!
//! One alarm is set for the earliest expiry. A `get` does not rely on it, and looks at the time itself.

use std::sync::Arc;
use std::time::Duration;

use super::held::close;
use super::resource::Resource;
use super::shared::{Place, Shared};
use crate::time::Instant;
use crate::upkeep::{Alarm, Home};

/// How soon to look again at an expired resource that a caller was about to take.
const SECOND_LOOK: Duration = Duration::from_millis(100);

impl<R: Send + 'static> Shared<R> {
    /// Sees to it that the idle resources are looked at by `expiry`.
    pub(super) fn expire_at(self: &Arc<Self>, expiry: Instant, home: Home) {
        let mut state = self.state.lock();
        if state.is_closed || state.expiry.as_ref().is_some_and(|set| set.deadline() <= expiry) {
            return;
        }
        let pool = Arc::downgrade(self);
        let (alarm, unarmed) = Alarm::new(expiry, home, move |home| {
            pool.upgrade().inspect(|pool| pool.close_expired(home));
        });
        let _later = state.expiry.replace(alarm);
        drop(state);
        unarmed.arm();
    }

    fn close_expired(self: &Arc<Self>, home: Home) {
        let _rung = self.state.lock().expiry.take();
        let now = home.now();
        while let Some((place, resource)) = self.take_expired(now) {
            close(place, resource);
        }
        let state = self.state.lock();
        let is_spare = state.idle.len() > self.settings.min_idle;
        let next = state.idle.iter().filter_map(|idle| idle.expiry(is_spare)).min();
        drop(state);
        if let Some(next) = next {
            self.expire_at(if next <= now { now + SECOND_LOOK } else { next }, home);
        }
    }

    /// It needs a turn, as a caller does, so it takes nothing that a waiter has been promised.
    fn take_expired(self: &Arc<Self>, now: Instant) -> Option<(Place<R>, Resource<R>)> {
        if !self.queue.try_take_turn() {
            return None;
        }
        let mut state = self.state.lock();
        let is_spare = state.idle.len() > self.settings.min_idle;
        let has_expired = |idle: &Resource<R>| {
            // The waiter that it was opened for may not have joined the queue yet.
            let is_awaited = idle.opened_for > 0 && state.waiting > 0;
            !is_awaited && idle.expiry(is_spare).is_some_and(|at| at <= now)
        };
        if let Some(position) = state.idle.iter().position(has_expired) {
            return Some((Place::new(self, &mut state), state.idle.remove(position)));
        }
        drop(state);
        self.queue.add_turn();
        None
    }
}
