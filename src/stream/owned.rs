//! A fiber that belongs to a value instead of a scope.
//!
//! A stream may be first polled under a timeout, or be returned from the fiber that made it, so its
//! fiber cannot belong to the scope in which it starts. The scope that drops it waits for it instead.

use std::fmt::Debug;
use std::sync::Arc;

use crate::fiber::{Current, Effect, Ended, Fiber, IntoEffect, Launch, ambient_roots};
use crate::support::site::Site;

/// Dropping it interrupts the fiber.
pub(super) struct OwnedFiber<E>(pub(super) Fiber<(), E>);

impl<E: Debug + Send + 'static> OwnedFiber<E> {
    pub(super) fn start(effect: Effect<(), E>, site: Site) -> Self {
        Self(Current::with(|fiber| match fiber {
            Some(fiber) => fiber.fork_owned(effect, site, false),
            None => effect.into_fiber(Launch::new(ambient_roots().local(), site, None).revocable()),
        }))
    }
}

impl<E> Drop for OwnedFiber<E> {
    fn drop(&mut self) {
        let record = &self.0.record;
        let site = record.site;
        record.dismiss(site);
        Current::with(|fiber| {
            let Some(fiber) = fiber.filter(|_| record.can_be_awaited_here()) else { return };
            let ended = Ended::new(Arc::clone(record), site);
            let hold_scope_open = Effect::<()>::step(site, |run| {
                run.fiber.begin_mask(false);
                Effect::from_future(ended)
            });
            fiber.fork(hold_scope_open, site);
        });
    }
}
