//! Closing idle resources when their time is up.
//!
//! One fiber does that. It is started when a resource that can expire becomes idle, and ends when it
//! finds none. A `get` does not rely on it, and looks at the time itself.

use std::sync::Arc;

use super::held::close;
use super::resource::Resource;
use super::shared::Shared;
use crate::fiber::{Effect, IntoEffect, Launch, RuntimeRef};
use crate::future;
use crate::time::{Instant, now};
use crate::turn::{Wait, WaitKind};

impl<R: Send + 'static> Shared<R> {
    /// Sees to it that the idle resources are looked at by `expiry`.
    pub(super) fn expire_at(self: &Arc<Self>, expiry: Instant, runtime: &RuntimeRef) {
        let mut state = self.state.lock();
        // A close may have found the pool empty since the resource became idle.
        if state.is_closed || state.next_expiry.is_some_and(|next| next <= expiry) {
            return;
        }
        let is_running = state.next_expiry.replace(expiry).is_some();
        drop(state);
        if is_running {
            return self.changed.notify();
        }
        let expirer = Expirer { shared: Arc::clone(self), is_on_duty: true };
        let work = Effect::<()>::from_future(expirer.run()).named("Pool expiry");
        // A shutdown stops these daemons last, and does not wait for their timers.
        let daemons = runtime.owned_daemons();
        let fiber = work.into_fiber(Launch::new(&daemons, self.settings.site, None));
        let _previous = self.state.lock().expirer.replace(Arc::clone(&fiber.record));
    }
}

struct Expirer<R> {
    shared: Arc<Shared<R>>,
    /// Whether `next_expiry` is this one's to clear. After it has, another may have been started.
    is_on_duty: bool,
}

impl<R: Send + 'static> Expirer<R> {
    async fn run(mut self) {
        let (shared, site) = (Arc::clone(&self.shared), self.shared.settings.site);
        shared.enlist_fiber();
        while let Some(expiry) = self.plan() {
            if now() < expiry {
                let is_outdated = || {
                    let state = shared.state.lock();
                    state.is_closed || state.next_expiry != Some(expiry)
                };
                let outdated = shared.changed.until(Wait::new(WaitKind::Timer, site), is_outdated);
                future::timeout_at(expiry, outdated).await;
            } else {
                self.close_expired().await;
            }
        }
    }

    /// The next expiry. It is chosen and published in one step, so that none is missed in between.
    fn plan(&mut self) -> Option<Instant> {
        let mut state = self.shared.state.lock();
        let next = state.idle.iter().filter_map(|idle| idle.expires_at).min();
        (state.next_expiry, self.is_on_duty) = (next, next.is_some());
        next
    }

    async fn close_expired(&self) {
        loop {
            // A resource counts towards the limit until it has been closed.
            let permit = self.shared.permits.acquire_at(1, self.shared.settings.site).await;
            let now = now();
            let has_expired = |idle: &Resource<R>| idle.expires_at.is_some_and(|at| at <= now);
            let pick = |idle: &mut Vec<_>| Some(idle.remove(idle.iter().position(has_expired)?));
            let Some((place, Some(resource))) = self.shared.claim(permit, pick) else { return };
            close(place, resource);
        }
    }
}

impl<R> Drop for Expirer<R> {
    fn drop(&mut self) {
        // It was interrupted, or its runtime refused it.
        if self.is_on_duty {
            self.shared.state.lock().next_expiry = None;
        }
        self.shared.changed.notify();
    }
}
