//! A resource that is out of the pool, and the three ways in which it goes back.
//!
//! A resource is in a [`Held`] from the moment it is opened whenever it is not idle. So no
//! interruption, panic or drop, of a user or of the pool's own code, can keep it from being closed.

use std::sync::Arc;

use super::resource::{Opener, Resource};
use super::shared::{Place, Shared};
use crate::fiber::{Effect, RuntimeRef, ambient_roots, clean_up_later};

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

fn keep<R: Send + 'static>(mut place: Place<R>, mut resource: Resource<R>) {
    let shared = Arc::clone(&place.shared);
    resource.begin_idling(shared.settings.idle_timeout);
    if resource.has_expired() {
        return close(place, resource);
    }
    let expiry = resource.expires_at.map(|expiry| (expiry, resource.opener.runtime()));
    let mut state = shared.state.lock();
    // Under the lock, as a close takes the idle resources only once.
    if state.is_closed {
        drop(state);
        return close(place, resource);
    }
    place.leave(&mut state, resource);
    drop(state);
    drop(place);
    if let Some((expiry, runtime)) = expiry {
        shared.expire_at(expiry, &runtime);
    }
}

fn reset<R: Send + 'static>(place: Place<R>, mut resource: Resource<R>) {
    let shared = Arc::clone(&place.shared);
    // It has not been idle, so only its age counts.
    resource.expires_at = resource.end_of_life;
    if shared.settings.reset.is_none() || shared.state.lock().is_closed || resource.has_expired() {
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
    let runtime = opener.runtime();
    in_background(shared, opener, &runtime, work.named("Pool reset"));
}

pub(super) fn close<R: Send + 'static>(place: Place<R>, resource: Resource<R>) {
    let runtime = resource.opener.runtime();
    Unclosed { parts: Some((place, resource)), may_retry: true }.close_on(&runtime);
}

/// A resource whose fiber has yet to begin closing it.
struct Unclosed<R: Send + 'static> {
    parts: Option<(Place<R>, Resource<R>)>,
    may_retry: bool,
}

impl<R: Send + 'static> Unclosed<R> {
    fn close_on(mut self, runtime: &RuntimeRef) {
        let Some((place, resource)) = &self.parts else { return };
        let (shared, opener) = (Arc::clone(&place.shared), resource.opener.clone());
        let work = Effect::new(async move {
            // A local outlives the finalizers of what the block awaits, so the place does.
            let (place, resource) = self.take();
            (place.shared.settings.close)(resource.value).await
        });
        in_background(shared, opener, runtime, work.named("Pool close"));
    }

    fn take(&mut self) -> (Place<R>, Resource<R>) {
        self.parts.take().expect("a resource is closed once")
    }
}

impl<R: Send + 'static> Drop for Unclosed<R> {
    fn drop(&mut self) {
        // A runtime that is being torn down accepts a fiber and then drops it. The ambient one never ends.
        if self.may_retry && self.parts.is_some() {
            let retry = Self { parts: self.parts.take(), may_retry: false };
            retry.close_on(ambient_roots().local().runtime());
        }
    }
}

/// Runs `work`, which owns a place, as a finalizer: masked, and waited for by a shutdown.
fn in_background<R: Send + 'static>(
    shared: Arc<Shared<R>>,
    opener: Opener,
    runtime: &RuntimeRef,
    work: Effect<()>,
) {
    let (site, tokio) = (shared.settings.site, opener.missing_tokio());
    let work = opener.surround(work, site);
    let work = Effect::sync(move || shared.enlist_fiber()).flat_map(|()| work);
    match tokio {
        Some(tokio) => tokio.enter(|| clean_up_later(runtime, work, site)),
        None => clean_up_later(runtime, work, site),
    }
}
