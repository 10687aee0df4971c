//! Giving shared work the services of the caller that it began with.

use std::fmt::Debug;
use std::sync::Arc;

use super::Home;
use crate::fiber::{Current, Effect, Environment, discard};
use crate::support::site::Site;

/// A caller's home, services and overrides of refs.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub(crate) home: Home,
    /// `None` outside a fiber.
    environment: Option<Arc<Environment>>,
}

impl Surroundings {
    pub(crate) fn here() -> Self {
        let environment = Current::with(|fiber| fiber.map(|fiber| Arc::new(fiber.environment())));
        Self { home: Home::here(), environment }
    }

    /// Runs `work` with these services and overrides.
    pub(super) fn apply<A, E>(&self, work: Effect<A, E>, site: Site) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let Some(environment) = self.environment.clone() else { return work };
        work.around(
            site,
            move |run| run.fiber.enter_environment(&environment),
            |outer, exit, run| {
                Effect::done(discard(run.fiber.overrides.replace(outer), exit, run.site))
            },
        )
    }
}
