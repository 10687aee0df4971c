//! The books of a pool: its idle resources, and the places of all the others.
//!
//! The limit holds because a resource is opened only in a place for which there was room, and a place
//! is given up only after its resource has become idle or has been closed.

use std::sync::Arc;

use super::PoolCounts;
use super::queue::Queue;
use super::resource::Resource;
use super::settings::Settings;
use super::supply::Supply;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::upkeep::{Alarm, Fibers};
use crate::wait::Condition;

pub(super) struct Shared<R> {
    pub(super) settings: Settings<R>,
    pub(super) queue: Queue,
    /// No user code, not even a destructor, runs while this is locked.
    pub(super) state: Mutex<State<R>>,
    pub(super) fibers: Fibers,
    /// Notified when a closed pool has lost its last place.
    emptied: Condition,
}

pub(super) struct State<R> {
    /// The latest to come back is lent first, so that those which are not needed can time out.
    pub(super) idle: Vec<Resource<R>>,
    places: usize,
    pub(super) in_use: usize,
    pub(super) waiting: usize,
    /// How many waits have begun so far. A caller takes this as its number.
    pub(super) arrivals: u64,
    pub(super) is_closed: bool,
    /// Set for the earliest expiry of an idle resource.
    pub(super) expiry: Option<Alarm>,
    pub(super) supply: Supply,
}

impl<R> State<R> {
    /// How many resources there are, counting those that are being opened or closed.
    pub(super) fn len(&self) -> usize {
        self.idle.len() + self.places
    }
}

impl<R: Send + 'static> Shared<R> {
    pub(super) fn new(settings: Settings<R>) -> Arc<Self> {
        Arc::new(Self {
            queue: Queue::new(if settings.callers_open() { settings.size } else { 0 }),
            settings,
            state: Mutex::new(State {
                idle: Vec::new(),
                places: 0,
                in_use: 0,
                waiting: 0,
                arrivals: 0,
                is_closed: false,
                expiry: None,
                supply: Supply::default(),
            }),
            fibers: Fibers::default(),
            emptied: Condition::default(),
        })
    }

    pub(super) fn counts(&self) -> PoolCounts {
        let state = self.state.lock();
        PoolCounts {
            size: self.settings.size,
            idle: state.idle.len(),
            in_use: state.in_use,
            changing: state.places - state.in_use,
            waiting: state.waiting,
        }
    }

    /// Refuses further places, and gives the idle resources for the caller to close.
    pub(super) fn stop_lending(self: &Arc<Self>) -> Vec<(Place<R>, Resource<R>)> {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.is_closed, true) {
            return Vec::new();
        }
        let idle = std::mem::take(&mut state.idle).into_iter();
        let idle = idle.map(|idle| (Place::new(self, &mut state), idle)).collect();
        let (_alarm, supply) = (state.expiry.take(), std::mem::take(&mut state.supply));
        drop(state);
        supply.cancel();
        self.queue.release_all(self.settings.size);
        idle
    }

    /// Waits until a pool that has stopped lending has neither resources nor fibers.
    pub(super) async fn ended(&self, site: Site) {
        let is_empty = || self.state.lock().places == 0;
        self.emptied.until(Wait::on(WaitKind::Event, self, site), is_empty).await;
        // A fiber gives up its place a moment before it ends.
        self.fibers.ended().await;
    }
}

/// The room for one resource that is not idle.
pub(super) struct Place<R: Send + 'static> {
    pub(super) shared: Arc<Shared<R>>,
    has_left_idle: bool,
}

impl<R: Send + 'static> Place<R> {
    /// Check under the same lock that the pool is open, so that a close that has seen no places never
    /// gets one.
    pub(super) fn new(shared: &Arc<Shared<R>>, state: &mut State<R>) -> Self {
        state.places += 1;
        Self { shared: Arc::clone(shared), has_left_idle: false }
    }

    /// Makes `resource` idle, in one step so that it is never counted twice. Drop the place afterwards.
    pub(super) fn leave(&mut self, state: &mut State<R>, resource: Resource<R>) {
        state.idle.push(resource);
        state.places -= 1;
        self.has_left_idle = true;
    }
}

impl<R: Send + 'static> Drop for Place<R> {
    fn drop(&mut self) {
        let shared = &self.shared;
        if self.has_left_idle {
            return shared.queue.add_turn();
        }
        let mut state = shared.state.lock();
        state.places -= 1;
        let (is_closed, is_last) = (state.is_closed, state.places == 0);
        drop(state);
        if is_closed {
            if is_last {
                shared.emptied.notify();
            }
            return;
        }
        if shared.settings.callers_open() {
            shared.queue.add_turn();
        }
        shared.replenish();
    }
}
