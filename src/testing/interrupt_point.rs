//! Interrupting a task at one chosen point, and seeing where that stops its fibers.

use std::sync::OnceLock;

use crate::cause::{FiberId, Interruption, Origin};
use crate::fiber::{Current, FiberHandle};
use crate::support::shim::Mutex;
use crate::support::site::{Site, is_in_user_code};

/// Interrupts the task when some fiber passes the chosen point.
pub(super) struct InterruptPoint {
    state: Mutex<State>,
    task: OnceLock<FiberHandle>,
}

struct State {
    points_left: Option<usize>,
    /// The latest point in the user's code, which stands for any in a library that follow it.
    latest: Site,
    reached_at: Option<Site>,
    stops: Vec<Stop>,
    /// How many more points fibers that must stop may pass. `None` once they have passed too many.
    patience: Option<u64>,
}

/// Where interruption first took effect in one fiber.
struct Stop {
    fiber: FiberId,
    parent: Option<FiberId>,
    site: Site,
}

impl InterruptPoint {
    /// It lets `point` points pass, and then `patience` more. With `None` it never interrupts.
    pub(super) fn new(point: Option<usize>, patience: u64, site: Site) -> Self {
        let state = State {
            points_left: point,
            latest: site,
            reached_at: None,
            stops: Vec::new(),
            patience: Some(patience),
        };
        Self { state: Mutex::new(state), task: OnceLock::new() }
    }

    pub(super) fn attach(&self, task: FiberHandle) {
        self.task.get_or_init(|| task);
    }

    pub(super) fn pass(&self, site: Site) {
        let Some(task) = self.task.get().filter(|task| !task.is_done()) else { return };
        let mut state = self.state.lock();
        if is_in_user_code(site) {
            state.latest = site;
        }
        let (site, left) = (state.latest, state.points_left);
        state.points_left = left.and_then(|left| left.checked_sub(1));
        if left == Some(0) {
            state.reached_at = Some(site);
            task.0.interrupt(Interruption::new(Origin::Request, site));
        }
        let stop = state.reached_at.and_then(|_| Current::with(|fiber| stop_of(fiber?, site)));
        let Some(stop) = stop else { return };
        if state.stops.iter().all(|earlier| earlier.fiber != stop.fiber) {
            state.stops.push(stop);
        }
        state.patience = state.patience.and_then(|left| left.checked_sub(1));
        let is_ignored = state.patience.is_none();
        drop(state);
        // A loop that never waits never gives the runtime its thread back. Only unwinding ends it.
        if is_ignored && Current::with(|fiber| fiber.is_some_and(|fiber| fiber.is_in_block())) {
            panic!("the loop at {site} goes on although it has been interrupted");
        }
    }

    /// Whether the task went on and on after the interruption.
    pub(super) fn was_ignored(&self) -> bool {
        self.state.lock().patience.is_none()
    }

    /// Where the interruption stopped the innermost fibers, or where it was made if it stopped none.
    /// It is empty if the point was not reached.
    pub(super) fn places(&self) -> Vec<Site> {
        let State { stops, reached_at, .. } = &*self.state.lock();
        let mut places = Vec::new();
        for stop in stops {
            let is_innermost = || stops.iter().all(|other| other.parent != Some(stop.fiber));
            if !places.contains(&stop.site) && is_innermost() {
                places.push(stop.site);
            }
        }
        places.extend(reached_at.filter(|_| stops.is_empty()));
        places
    }
}

fn stop_of(fiber: &Current, site: Site) -> Option<Stop> {
    // A block runs on for as long as it awaits a masked effect.
    let is_stopping = fiber.interruption().is_some() && fiber.parked_masked.get() != Some(true);
    let parent = fiber.record.nursery.owner().map(|owner| owner.point().fiber());
    is_stopping.then_some(Stop { fiber: fiber.record.id, parent, site })
}
