//! Closing idle resources when their time is up.
//!
//! One alarm is set for the earliest expiry. A `get` does not rely on it, and looks at the time itself.

use std::sync::Arc;
use std::time::Duration;

use super::held::close;
use super::resource::Resource;
use super::shared::Shared;
use crate::time::Instant;
use crate::upkeep::{Alarm, Home};

/// How soon to look again at an expired resource that a caller was about to take.
const SECOND_LOOK: Duration = Duration::from_millis(100);

impl<R: Send + 'static> Shared<R> {
    /// Sees to it that the idle resources are looked at by `expiry`.
    pub(super) fn expire_at(self: &Arc<Self>, expiry: Instant, home: Home) {
        let mut state = self.state.lock();
        if state.is_closed || state.next_expiry.is_some_and(|next| next <= expiry) {
            return;
        }
        state.next_expiry = Some(expiry);
        drop(state);
        let pool = Arc::downgrade(self);
        let mut alarm = Some(Alarm::set(home, expiry, move |home| {
            pool.upgrade().inspect(|pool| pool.close_expired(home));
        }));
        let mut state = self.state.lock();
        // Meanwhile the pool may have been closed, or an earlier alarm may have been set.
        if !state.is_closed && state.next_expiry == Some(expiry) {
            std::mem::swap(&mut state.expiry_alarm, &mut alarm);
        }
    }

    fn close_expired(self: &Arc<Self>, home: Home) {
        self.state.lock().next_expiry = None;
        let now = home.now();
        let has_expired = |idle: &Resource<R>| idle.expires_at.is_some_and(|at| at <= now);
        let pick = |idle: &mut Vec<_>| Some(idle.remove(idle.iter().position(has_expired)?));
        // A resource counts towards the limit until it has been closed.
        while let Some(permit) = self.permits.try_acquire(1)
            && let Some((place, Some(resource))) = self.claim(permit, pick)
        {
            close(place, resource);
        }
        let next = self.state.lock().idle.iter().filter_map(|idle| idle.expires_at).min();
        if let Some(next) = next {
            self.expire_at(if next <= now { now + SECOND_LOOK } else { next }, home);
        }
    }
}
