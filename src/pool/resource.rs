//! An open resource, and what the pool remembers about it.

use std::sync::Arc;
use std::time::Duration;

use crate::fiber::{Current, Effect, Environment, Host, RuntimeRef, discard};
use crate::support::site::Site;
use crate::time::{Instant, now};
use crate::tokio_context::TokioContext;

pub(super) struct Resource<R> {
    pub(super) value: R,
    pub(super) opener: Opener,
    pub(super) end_of_life: Option<Instant>,
    /// When it must be closed if it is still idle.
    pub(super) expires_at: Option<Instant>,
}

impl<R> Resource<R> {
    /// Call it in the fiber that has opened `value`.
    pub(super) fn new(value: R, max_lifetime: Option<Duration>) -> Self {
        let opener = Current::with(|fiber| {
            let fiber = fiber.expect("an effect runs in a fiber");
            let runtime = fiber.record.nursery.runtime().clone();
            let borrows_tokio =
                matches!(runtime.env().host, Host::Ambient) && TokioContext::current().is_some();
            Opener { runtime, environment: Arc::new(fiber.environment()), borrows_tokio }
        });
        let end_of_life = max_lifetime.and_then(|lifetime| now().checked_add(lifetime));
        Self { value, opener, end_of_life, expires_at: end_of_life }
    }

    pub(super) fn begin_idling(&mut self, timeout: Option<Duration>) {
        let timed_out = timeout.and_then(|timeout| self.opener.now().checked_add(timeout));
        self.expires_at = timed_out.into_iter().chain(self.end_of_life).min();
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= self.opener.now())
    }
}

/// The surroundings in which a resource was opened. It may come back on any thread, with none.
#[derive(Clone)]
pub(super) struct Opener {
    runtime: RuntimeRef,
    environment: Arc<Environment>,
    /// Whether it had a tokio context that its runtime does not give to every fiber.
    borrows_tokio: bool,
}

impl Opener {
    /// Where to start a fiber. The running one's runtime is preferred, as it is sure to be driven.
    pub(super) fn runtime(&self) -> RuntimeRef {
        Current::with(|fiber| {
            fiber.map_or(&self.runtime, |fiber| fiber.record.nursery.runtime()).clone()
        })
    }

    /// The context in which to start a fiber, if this thread lacks one that the resource may need.
    pub(super) fn missing_tokio(&self) -> Option<&'static TokioContext> {
        (self.borrows_tokio && TokioContext::current().is_none()).then(TokioContext::stand_in)?
    }

    fn now(&self) -> Instant {
        if Current::with(|fiber| fiber.is_some()) { now() } else { self.runtime.enter(now) }
    }

    /// Runs `work` with the services and overrides that the opener had.
    pub(super) fn surround(self, work: Effect<()>, site: Site) -> Effect<()> {
        work.around(
            site,
            move |run| run.fiber.enter_environment(&self.environment),
            |outer, exit, run| {
                Effect::done(discard(run.fiber.overrides.replace(outer), exit, run.site))
            },
        )
    }
}
