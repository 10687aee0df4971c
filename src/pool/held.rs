//! A resource that is out of the pool, and the three ways in which it goes back.
//!
//! A resource is in a [`Held`] from the moment it is opened whenever it is not idle. So no
//! interruption, panic or drop, of a user or of the pool's own code, can keep it from being closed.

use std::sync::Arc;

use super::resource::Resource;
use super::shared::{Place, State};
use crate::fiber::Effect;
use crate::support::shim::MutexGuard;

/// What dropping a [`Held`] does.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Keep,
    /// Its state is unknown. Without a way to reset it, it is closed.
    Reset,
    Close,
}

pub(super) struct Held<R: Send + 'static> {
    parts: Option<(Place<R>, Resource<R>)>,
    pub(super) fate: Fate,
}

impl<R: Send + 'static> Held<R> {
    pub(super) fn new(place: Place<R>, resource: Resource<R>, fate: Fate) -> Self {
        Self { parts: Some((place, resource)), fate }
    }

    pub(super) fn resource(&self) -> &Resource<R> {
        &self.parts.as_ref().expect("only a drop takes the parts").1
    }

    pub(super) fn value_mut(&mut self) -> &mut R {
        &mut self.parts.as_mut().expect("only a drop takes the parts").1.value
    }

    pub(super) fn place(&mut self) -> &mut Place<R> {
        &mut self.parts.as_mut().expect("only a drop takes the parts").0
    }
}

impl<R: Send + 'static> Drop for Held<R> {
    fn drop(&mut self) {
        let Some((place, resource)) = self.parts.take() else { return };
        match self.fate {
            Fate::Keep => keep(place, resource),
            Fate::Reset => reset(place, resource),
            Fate::Close => close(place, resource),
        }
    }
}

fn keep<R: Send + 'static>(place: Place<R>, mut resource: Resource<R>) {
    let shared = Arc::clone(&place.shared);
    resource.begin_idling(shared.settings.idle_timeout);
    let state = shared.state.lock();
    if resource.has_expired(state.idle.len() >= shared.settings.min_idle) {
        drop(state);
        return close(place, resource);
    }
    make_idle(state, place, resource);
}

/// Makes `resource` idle under the lock that the caller holds, or closes it if the pool is closed.
pub(super) fn make_idle<R: Send + 'static>(
    mut state: MutexGuard<'_, State<R>>,
    mut place: Place<R>,
    resource: Resource<R>,
) {
    // Under the lock, as a close takes the idle resources only once.
    if state.is_closed {
        drop(state);
        return close(place, resource);
    }
    let is_spare = state.idle.len() >= place.shared.settings.min_idle;
    // The one that has been idle longest may only now have become spare.
    let changed = state.idle.first().into_iter().chain([&resource]);
    let expiry = changed.filter_map(|idle| idle.expiry(is_spare)).min();
    let expiry = expiry.map(|at| (Arc::clone(&place.shared), at, resource.opener.home.nearest()));
    place.leave(&mut state, resource);
    drop(state);
    drop(place);
    if let Some((shared, expiry, home)) = expiry {
        shared.expire_at(expiry, home);
    }
}

fn reset<R: Send + 'static>(place: Place<R>, resource: Resource<R>) {
    let shared = Arc::clone(&place.shared);
    // It has not been idle, so only its age counts.
    let is_too_old = resource.has_expired(false);
    if shared.settings.reset.is_none() || shared.state.lock().is_closed || is_too_old {
        return close(place, resource);
    }
    let (opener, pool) = (resource.opener.clone(), Arc::clone(&shared));
    // It is closed if the reset panics, or is dropped with its runtime.
    let mut held = Held::new(place, resource, Fate::Close);
    let work = Effect::from_future(async move {
        let reset = pool.settings.reset.as_ref().expect("the pool has a reset");
        if reset(held.value_mut()).await {
            held.fate = Fate::Keep;
        }
        drop(held);
    });
    shared.fibers.clean_up("Pool reset", &opener, work, shared.settings.site);
}

pub(super) fn close<R: Send + 'static>(place: Place<R>, resource: Resource<R>) {
    let (shared, Resource { value, opener, .. }) = (Arc::clone(&place.shared), resource);
    let work = Effect::new(async move {
        // A local outlives the finalizers and the forks of the scope, so the place does.
        let place = place;
        let close = (place.shared.settings.close)(value);
        Effect::scoped(|_| close).await
    });
    shared.fibers.clean_up("Pool close", &opener, work, shared.settings.site);
}
