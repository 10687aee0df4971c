//! The books of a pool: its idle resources, and the places of all the others.
//!
//! The limit holds because a resource is opened only by a place that found none idle, and a place
//! gives up its permit only after its resource has become idle or has been closed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::PoolCounts;
use super::resource::Resource;
use super::settings::Settings;
use crate::channel::Sender;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::sync::{Permit, Semaphore};
use crate::time::Instant;
use crate::turn::{Wait, WaitKind};
use crate::upkeep::{Alarm, Fibers};
use crate::wait::Condition;

pub(super) struct Shared<R> {
    pub(super) settings: Settings<R>,
    pub(super) permits: Semaphore,
    pub(super) waiting: AtomicUsize,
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
    pub(super) is_closed: bool,
    /// When the idle resources are next looked at.
    pub(super) next_expiry: Option<Instant>,
    pub(super) expiry_alarm: Option<Alarm>,
}

impl<R> Shared<R> {
    pub(super) fn new(settings: Settings<R>) -> Arc<Self> {
        Arc::new(Self {
            permits: Semaphore::new(settings.size),
            settings,
            waiting: AtomicUsize::new(0),
            state: Mutex::new(State {
                idle: Vec::new(),
                places: 0,
                in_use: 0,
                is_closed: false,
                next_expiry: None,
                expiry_alarm: None,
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
            waiting: self.waiting.load(Ordering::Relaxed),
        }
    }

    /// Turns `permit` into a place, with the idle resource that `pick` takes. `None` if it is closed.
    pub(super) fn claim(
        self: &Arc<Self>,
        permit: Permit,
        pick: impl FnOnce(&mut Vec<Resource<R>>) -> Option<Resource<R>>,
    ) -> Option<(Place<R>, Option<Resource<R>>)> {
        let mut state = self.state.lock();
        // Under the same lock as the count, so that a close that has seen no places never gets one.
        if state.is_closed {
            return None;
        }
        Some((Place::new(self, &mut state, Some(permit)), pick(&mut state.idle)))
    }

    /// Refuses further claims, and gives the idle resources for the caller to close.
    pub(super) fn stop_lending(self: &Arc<Self>) -> Vec<(Place<R>, Resource<R>)> {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.is_closed, true) {
            return Vec::new();
        }
        // These need no permits, as nothing more is opened.
        let idle = std::mem::take(&mut state.idle).into_iter();
        let idle = idle.map(|idle| (Place::new(self, &mut state, None), idle)).collect();
        let _alarm = state.expiry_alarm.take();
        drop(state);
        // Every waiter gets a permit at once, and is then refused.
        self.permits.add_permits(usize::MAX - self.settings.size);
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
pub(super) struct Place<R> {
    pub(super) shared: Arc<Shared<R>>,
    permit: Option<Permit>,
    /// Who gets the permit next, ahead of the queue.
    pub(super) successor: Option<Sender<Permit>>,
    is_counted: bool,
}

impl<R> Place<R> {
    fn new(shared: &Arc<Shared<R>>, state: &mut State<R>, permit: Option<Permit>) -> Self {
        state.places += 1;
        Self { shared: Arc::clone(shared), permit, successor: None, is_counted: true }
    }

    /// Makes `resource` idle, in one step so that it is never counted twice. Drop the place afterwards.
    pub(super) fn leave(&mut self, state: &mut State<R>, resource: Resource<R>) {
        state.idle.push(resource);
        state.places -= 1;
        self.is_counted = false;
    }
}

impl<R> Drop for Place<R> {
    fn drop(&mut self) {
        if self.is_counted {
            let mut state = self.shared.state.lock();
            state.places -= 1;
            let is_last = state.is_closed && state.places == 0;
            drop(state);
            if is_last {
                self.shared.emptied.notify();
            }
        }
        if let (Some(permit), Some(successor)) = (self.permit.take(), &self.successor) {
            // If it has left, the permit goes to the queue.
            drop(successor.try_send(permit));
        }
    }
}
