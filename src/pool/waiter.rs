//! What a caller takes from the pool's books when its turn has come.

use std::sync::Arc;

use super::held::{Fate, Held};
use super::shared::{Place, Shared, State};
use crate::cause::{AnyError, Cause};

pub(super) enum Claim<R: Send + 'static> {
    /// The pool has opened it since the caller came, so it needs no check.
    Fresh(Held<R>),
    Idle(Held<R>),
    Expired(Held<R>),
    /// The caller may open a resource here.
    Room(Place<R>),
    /// An opening of the pool's own has failed.
    Failed(Cause<AnyError>),
    Nothing,
    Closed,
}

/// A caller that is counted as waiting.
pub(super) struct Waiter<'a, R: Send + 'static> {
    shared: &'a Arc<Shared<R>>,
    number: u64,
    is_counted: bool,
}

impl<'a, R: Send + 'static> Waiter<'a, R> {
    /// A caller that has waited before gives the number that it had then.
    pub(super) fn new(shared: &'a Arc<Shared<R>>, number: &mut Option<u64>) -> Self {
        let mut state = shared.state.lock();
        let waiter =
            Self { shared, number: *number.get_or_insert(state.arrivals), is_counted: true };
        state.arrivals += 1;
        state.waiting += 1;
        drop(state);
        shared.replenish_from_here();
        waiter
    }

    /// Uses the turn that the caller has taken.
    pub(super) fn claim(mut self) -> Claim<R> {
        let mut state = self.shared.state.lock();
        // In one step, or the pool would open a resource for a caller that has just taken one.
        state.waiting -= 1;
        self.is_counted = false;
        if state.is_closed {
            drop(state);
            self.shared.queue.add_turn();
            return Claim::Closed;
        }
        if let Some(claim) = self.shared.claim_idle(&mut state, self.number) {
            return claim;
        }
        if self.shared.settings.callers_open() {
            return Claim::Room(Place::new(self.shared, &mut state));
        }
        let failed = state.supply.failed.pop_front();
        drop(state);
        // An opening that began before the caller came says too little about its own chances.
        let failed = failed.filter(|failed| self.number < failed.arrivals);
        failed.map_or(Claim::Nothing, |failed| Claim::Failed(failed.failure.take()))
    }
}

impl<R: Send + 'static> Drop for Waiter<'_, R> {
    fn drop(&mut self) {
        if self.is_counted {
            self.shared.state.lock().waiting -= 1;
        }
        self.shared.forget_spare_failures();
        self.shared.replenish_from_here();
    }
}

impl<R: Send + 'static> Shared<R> {
    /// Takes an idle resource for the caller with this number, if there is one.
    pub(super) fn claim_idle(
        self: &Arc<Self>,
        state: &mut State<R>,
        caller: u64,
    ) -> Option<Claim<R>> {
        let is_spare = state.idle.len() > self.settings.min_idle;
        let mut resource = state.idle.pop()?;
        let claim = if caller < std::mem::take(&mut resource.opened_for) {
            Claim::Fresh
        } else if resource.has_expired(is_spare) {
            Claim::Expired
        } else {
            Claim::Idle
        };
        Some(claim(Held::new(Place::new(self, state), resource, Fate::Keep)))
    }
}
