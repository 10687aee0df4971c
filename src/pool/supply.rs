//! The openings that a pool makes by itself: for its waiters if it has an `open_timeout`, and for its
//! `min_idle`.
//!
//! No such opening is tied to a caller. After each change to the books, the pool compares what is wanted
//! with what is idle or on its way, and starts the difference.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::held::make_idle;
use super::resource::Resource;
use super::shared::{Place, Shared, State};
use crate::cause::{AnyError, Exit};
use crate::upkeep::{Alarm, Failure, Home, SharedWork, Surroundings, Unarmed};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Supply {
    openings: Slab<SharedWork>,
    /// Failures that waiters have yet to take. Each has a turn.
    pub(super) failed: VecDeque<FailedOpening>,
    /// Those of the last caller that set an opening off. Until there is one, the pool opens nothing.
    surroundings: Option<Surroundings>,
    refill: Refill,
}

pub(super) struct FailedOpening {
    pub(super) failure: Failure<AnyError>,
    /// How many callers had come when the opening began.
    pub(super) arrivals: u64,
}

/// How fast the pool opens resources for its `min_idle`. Waiters are never held back.
#[derive(Default)]
enum Refill {
    #[default]
    AllAtOnce,
    /// An opening has failed.
    Paused { length: Duration, _end: Alarm },
    /// The pause is over, and no opening has succeeded since.
    OneAtATime { last_pause: Duration },
}

impl Supply {
    pub(super) fn cancel(self) {
        self.openings.iter().for_each(|(_, opening)| opening.cancel());
    }
}

impl<R: Send + 'static> Shared<R> {
    /// [`replenish`](Self::replenish), with the runtime and the services of the running code.
    pub(super) fn replenish_from_here(self: &Arc<Self>) {
        if self.settings.own_open.is_none() || !self.wants_opening(&self.state.lock()) {
            return;
        }
        let mut surroundings = Some(Surroundings::here());
        let mut state = self.state.lock();
        if !state.is_closed {
            std::mem::swap(&mut state.supply.surroundings, &mut surroundings);
        }
        drop(state);
        self.replenish();
    }

    /// Starts the openings that are wanted and that there is room for.
    pub(super) fn replenish(self: &Arc<Self>) {
        let Some(open) = &self.settings.own_open else { return };
        // Where room is a turn, the opening must take one, and so comes after every waiter.
        let needs_turn = self.settings.callers_open();
        while !needs_turn || (self.wants_opening(&self.state.lock()) && self.queue.try_take_turn())
        {
            let mut state = self.state.lock();
            let surroundings = state.supply.surroundings.as_ref();
            let Some(surroundings) = surroundings.filter(|_| self.wants_opening(&state)).cloned()
            else {
                drop(state);
                if needs_turn {
                    self.queue.add_turn();
                }
                return;
            };
            let work = SharedWork::new("Pool open", self.settings.site);
            let key = state.supply.openings.insert(work.clone());
            let opening =
                Opening { key, arrivals: state.arrivals, place: Place::new(self, &mut state) };
            drop(state);
            let open = Arc::clone(open);
            work.start(&self.fibers, surroundings, move || open(), |exit| opening.end(exit));
        }
    }

    fn wants_opening(&self, state: &State<R>) -> bool {
        let Supply { openings, failed, refill, .. } = &state.supply;
        let for_waiters = match self.settings.callers_open() {
            true => 0,
            false => state.waiting.saturating_sub(failed.len()),
        };
        let to_spare = match refill {
            Refill::AllAtOnce => self.settings.min_idle,
            Refill::OneAtATime { .. } if openings.is_empty() => self.settings.min_idle,
            Refill::OneAtATime { .. } | Refill::Paused { .. } => 0,
        };
        !state.is_closed
            && state.len() < self.settings.size
            && state.idle.len() + openings.len() < for_waiters.saturating_add(to_spare)
    }

    /// Drops the failures whose waiters have left.
    pub(super) fn forget_spare_failures(&self) {
        if self.settings.callers_open() {
            return;
        }
        let mut state = self.state.lock();
        let kept = state.supply.failed.len().min(state.waiting);
        let spare = state.supply.failed.split_off(kept);
        drop(state);
        for _failure in spare {
            // If a caller has this turn already, it finds nothing and waits again.
            self.queue.try_take_turn();
        }
    }

    /// Gives the alarm that ends the pause, for the caller to arm.
    fn pause_refill(self: &Arc<Self>, refill: &mut Refill) -> Option<Unarmed> {
        let length = match *refill {
            _ if self.settings.min_idle == 0 => return None,
            Refill::Paused { .. } => return None,
            Refill::AllAtOnce => FIRST_PAUSE,
            Refill::OneAtATime { last_pause } => (2 * last_pause).min(LONGEST_PAUSE),
        };
        let (home, pool) = (Home::here(), Arc::downgrade(self));
        let (alarm, unarmed) = Alarm::new(home.now() + length, home, move |_| {
            pool.upgrade().inspect(|pool| pool.resume_refill());
        });
        *refill = Refill::Paused { length, _end: alarm };
        Some(unarmed)
    }

    fn resume_refill(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if let Refill::Paused { length, .. } = state.supply.refill {
            state.supply.refill = Refill::OneAtATime { last_pause: length };
        }
        drop(state);
        self.replenish();
    }
}

struct Opening<R: Send + 'static> {
    place: Place<R>,
    key: usize,
    arrivals: u64,
}

impl<R: Send + 'static> Opening<R> {
    fn end(self, exit: Option<Exit<R, AnyError>>) {
        match exit {
            Some(Ok(value)) => self.succeed(value),
            Some(Err(cause)) => self.fail(Failure::new(cause)),
            // Only a close cancels an opening, and that has emptied the books.
            None => {}
        }
    }

    fn succeed(self, value: R) {
        let shared = Arc::clone(&self.place.shared);
        let mut resource = Resource::new(value, &shared.settings);
        resource.begin_idling(shared.settings.idle_timeout);
        let has_expired = resource.has_expired(false);
        let mut state = shared.state.lock();
        state.supply.openings.try_remove(self.key);
        // A lifetime of zero must not have the pool open and close in a loop.
        let pause = if has_expired && !state.is_closed {
            shared.pause_refill(&mut state.supply.refill)
        } else {
            state.supply.refill = Refill::AllAtOnce;
            None
        };
        resource.opened_for = state.arrivals;
        make_idle(state, self.place, resource);
        pause.into_iter().for_each(Unarmed::arm);
        shared.replenish();
    }

    fn fail(self, failure: Failure<AnyError>) {
        let shared = &self.place.shared;
        let mut state = shared.state.lock();
        if state.is_closed {
            return;
        }
        state.supply.openings.remove(self.key);
        let pause = shared.pause_refill(&mut state.supply.refill);
        let is_awaited = !shared.settings.callers_open()
            && state.waiting > state.idle.len() + state.supply.failed.len();
        if is_awaited {
            state.supply.failed.push_back(FailedOpening { failure, arrivals: self.arrivals });
        }
        drop(state);
        if is_awaited {
            shared.queue.add_turn();
        }
        pause.into_iter().for_each(Unarmed::arm);
    }
}
