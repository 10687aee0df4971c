//! A fiber that belongs to a value instead of a scope.
//!
//! A stream may be first polled under a timeout, or be returned from the fiber that made it, so its
//! fiber cannot belong to the scope in which it starts. The scope that drops it waits for it instead.

use std::fmt::Debug;
use std::sync::Arc;

use crate::fiber::{Current, Effect, Ended, Fiber, IntoEffect, Launch, Maker, ambient_roots};
use crate::support::site::Site;

/// Dropping it interrupts the fiber.
pub(super) struct OwnedFiber<E>(pub(super) Fiber<(), E>);

impl<E: Debug + Send + 'static> OwnedFiber<E> {
    /// Starts `effect` for the running fiber, or else for the fiber that made it, or else as a root.
    pub(super) fn start(effect: Effect<(), E>, maker: Option<Box<Maker>>, site: Site) -> Self {
        let as_root = |effect: Effect<(), E>| {
            effect.into_fiber(Launch::new(ambient_roots().local(), site, None).revocable())
        };
        Self(Current::with(|fiber| match (fiber, maker) {
            (Some(fiber), _) => fiber.fork_owned(effect, site, false),
            (None, Some(maker)) => maker.fork_owned(effect, site).unwrap_or_else(as_root),
            (None, None) => as_root(effect),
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
