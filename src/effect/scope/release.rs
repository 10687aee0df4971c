//! A scope's resources, and their release.
//!
//! Any thread may add one. A closer takes them one at a time, newest first, while any other closer
//! waits for it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::Scope;
use crate::cause::{AnyError, Cause, Outcome};
use crate::fiber::{Effect, InnerScope, Key};
use crate::support::shim::{Mutex, MutexGuard};
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::wait::Condition;

pub(super) type Finalizer = Box<dyn FnOnce(Outcome) -> Effect<(), AnyError> + Send>;

pub(super) struct Shared {
    pub(super) inner: Arc<InnerScope>,
    pub(super) state: Mutex<State>,
    pub(super) closed: Condition,
    pub(super) site: Site,
}

pub(super) enum Resource {
    Finalizer(Finalizer),
    Child(Scope),
}

impl Resource {
    pub(super) fn release(self, outcome: Outcome) -> Effect<(), AnyError> {
        match self {
            Self::Finalizer(finalizer) => finalizer(outcome),
            Self::Child(child) => {
                let (fibers, site) = (Arc::clone(&child.0.inner), child.0.site);
                Effect::closing(fibers, site).then(site, move |_, _| child.release(outcome))
            }
        }
    }
}

#[derive(Default)]
pub(super) struct State {
    /// In the order they were added. A key is never used twice.
    resources: BTreeMap<u64, Resource>,
    added: u64,
    /// The scope that would end this one, and its key there.
    pub(super) parent: Option<(Weak<Shared>, u64)>,
    has_closer: bool,
    /// Set once the last finalizer has ended.
    pub(super) outcome: Option<Outcome>,
}

impl Scope {
    /// If the scope has ended, gives `resource` back and says how.
    pub(super) fn push(&self, resource: Resource) -> Result<u64, (Resource, Outcome)> {
        let mut state = self.0.state.lock();
        if let Some(outcome) = state.outcome {
            return Err((resource, outcome));
        }
        state.added += 1;
        let key = state.added;
        state.resources.insert(key, resource);
        Ok(key)
    }

    pub(super) fn mark_closed(&self, mut state: MutexGuard<'_, State>, outcome: Outcome) {
        state.outcome = Some(outcome);
        let parent = state.parent.take();
        drop(state);
        self.0.inner.unlist();
        if let Some((parent, key)) = parent.and_then(|(parent, key)| Some((parent.upgrade()?, key)))
        {
            let _own = parent.state.lock().resources.remove(&key);
        }
        self.0.closed.notify();
    }

    /// This scope, and all that are nested in it by [`child`](Self::child).
    pub(super) fn with_children(&self) -> Vec<Self> {
        let (mut scopes, mut visited) = (vec![self.clone()], 0);
        while let Some(scope) = scopes.get(visited).cloned() {
            for resource in scope.0.state.lock().resources.values() {
                if let Resource::Child(child) = resource {
                    scopes.push(child.clone());
                }
            }
            visited += 1;
        }
        scopes
    }

    /// Runs the finalizers, or waits for whoever does. It must run masked.
    pub(super) fn release(self, outcome: Outcome) -> Effect<(), AnyError> {
        Effect::step(self.0.site, move |run| {
            let (mark, site) = (Key::Releasing(Arc::as_ptr(&self.0).addr()), run.site);
            let mut state = self.0.state.lock();
            if state.outcome.is_some() {
                return Effect::unit();
            }
            let is_first = !std::mem::replace(&mut state.has_closer, true);
            if is_first && state.resources.is_empty() {
                self.mark_closed(state, outcome);
                return Effect::unit();
            }
            drop(state);
            if is_first {
                let shared = Arc::clone(&self.0);
                return self.release_next(outcome, None).overriding(mark, shared);
            }
            // One of the finalizers is asking, and cannot wait for itself.
            if run.fiber.local(mark).is_some() {
                return Effect::unit();
            }
            Effect::from_future(async move {
                let wait = Wait::new(WaitKind::Event, site);
                self.0.closed.until(wait, || self.is_closed()).await;
            })
        })
    }

    fn release_next(
        self,
        outcome: Outcome,
        failures: Option<Cause<AnyError>>,
    ) -> Effect<(), AnyError> {
        let mut state = self.0.state.lock();
        let Some((_, resource)) = state.resources.pop_last() else {
            self.mark_closed(state, outcome);
            return Effect::done(failures.map_or(Ok(()), Err));
        };
        drop(state);
        resource.release(outcome).then(self.0.site, move |exit, _| match exit {
            Ok(()) => self.release_next(outcome, failures),
            Err(cause) => {
                let outcome = if outcome == Outcome::Succeeded { Outcome::Failed } else { outcome };
                self.release_next(outcome, Some(cause.after(failures)))
            }
        })
    }
}
