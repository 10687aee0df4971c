//! The life of one key's value, from its opening to its close.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use super::shared::Shared;
use crate::cause::{Cause, Exit};
use crate::fiber::Effect;
use crate::support::shim::{Mutex, MutexGuard};
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::upkeep::{Alarm, Failure, Home, SharedWork, Surroundings};
use crate::wait::Condition;

pub(super) struct Entry<K, V, E> {
    map: Arc<Shared<K, V, E>>,
    key: K,
    state: Mutex<State<V, E>>,
    /// Notified when the phase changes, and when the map is closed.
    changed: Condition,
}

struct State<V, E> {
    /// Callers that hold the value, or wait for it.
    users: usize,
    phase: Phase<V, E>,
}

enum Phase<V, E> {
    /// Its first user has yet to start the opening.
    New,
    Opening(SharedWork),
    /// The alarm is set while there is no user.
    Open {
        value: Arc<V>,
        opener: Surroundings,
        expiry: Option<Alarm>,
    },
    Closing,
    /// It has left the map. Users that get no failure from it try again.
    Gone(Option<Failure<E>>),
}

/// What a user's wait has come to.
pub(super) enum Found<V, E> {
    Value(Arc<V>),
    Failure(Cause<E>),
    /// The entry is gone, or the map is closed.
    Nothing,
}

impl<K, V, E> Entry<K, V, E> {
    pub(super) fn new(map: Arc<Shared<K, V, E>>, key: K) -> Self {
        let state = Mutex::new(State { users: 0, phase: Phase::New });
        Self { map, key, state, changed: Condition::default() }
    }
}

/// An entry as its users hold it, with the types of its key and its error left out.
pub(super) trait Used: Send + Sync {
    fn leave(self: Arc<Self>);
}

/// Counts as one user of an entry.
pub(super) struct User(Arc<dyn Used>);

impl Drop for User {
    fn drop(&mut self) {
        Arc::clone(&self.0).leave();
    }
}

impl<K, V, E> Used for Entry<K, V, E>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Clone + Debug + Send + 'static,
{
    fn leave(self: Arc<Self>) {
        let mut state = self.state.lock();
        state.users -= 1;
        self.retire_if_unused(state);
    }
}

impl<K, V, E> Entry<K, V, E>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Clone + Debug + Send + 'static,
{
    /// Adds a user. The first starts the opening.
    pub(super) fn join(self: &Arc<Self>) -> User {
        let mut state = self.state.lock();
        state.users += 1;
        let user = User(Arc::clone(self) as _);
        match &mut state.phase {
            Phase::New => {
                let work = SharedWork::new("RcMap open", self.map.site);
                state.phase = Phase::Opening(work.clone());
                drop(state);
                let (opened, settled) = (Arc::clone(self), Arc::clone(self));
                let open = move || (opened.map.open)(&opened.key);
                let done = move |exit| settled.settle(exit);
                work.start(&self.map.fibers, Surroundings::here(), open, done);
            }
            Phase::Open { expiry, .. } => {
                let _cancelled = expiry.take();
                drop(state);
            }
            Phase::Opening(_) | Phase::Closing | Phase::Gone(_) => {}
        }
        user
    }

    /// Waits for the value. The caller must be a user until it has dropped what this gives.
    pub(super) async fn wait(&self, site: Site) -> Found<V, E> {
        let mut found = None;
        let has_found = || {
            found = self.look();
            found.is_some()
        };
        self.changed.until(Wait::on(WaitKind::Event, self, site), has_found).await;
        found.expect("the wait has ended")
    }

    fn look(&self) -> Option<Found<V, E>> {
        match &mut self.state.lock().phase {
            Phase::Gone(Some(failure)) => Some(Found::Failure(failure.share())),
            Phase::Gone(None) => Some(Found::Nothing),
            _ if self.map.state.lock().is_closed => Some(Found::Nothing),
            Phase::Open { value, .. } => Some(Found::Value(Arc::clone(value))),
            Phase::New | Phase::Opening(_) | Phase::Closing => None,
        }
    }

    /// Sends the waiters away, and closes the value if it is idle.
    pub(super) fn notice_closed_map(self: &Arc<Self>) {
        self.retire_if_unused(self.state.lock());
        self.changed.notify();
    }

    fn settle(self: &Arc<Self>, exit: Option<Exit<V, E>>) {
        let value = match exit {
            Some(Ok(value)) => Arc::new(value),
            Some(Err(cause)) => return self.remove(Some(Failure::new(cause))),
            None => return self.remove(None),
        };
        let mut state = self.state.lock();
        state.phase = Phase::Open { value, opener: Surroundings::here(), expiry: None };
        // A value can come after the last user has left.
        self.retire_if_unused(state);
        self.changed.notify();
    }

    fn retire_if_unused(self: &Arc<Self>, mut state: MutexGuard<'_, State<V, E>>) {
        if state.users > 0 {
            return;
        }
        match &mut state.phase {
            Phase::Opening(work) => {
                let work = work.clone();
                drop(state);
                work.cancel();
            }
            Phase::Open { opener, expiry, .. } => {
                // Read under the entry's lock, so that a close of the map either shows or comes later.
                let map = self.map.state.lock();
                let (limit, is_closed) = (map.idle_timeout, map.is_closed);
                drop(map);
                if is_closed || limit.is_zero() {
                    return self.close(state);
                }
                let home = opener.home.nearest();
                let Some(deadline) = home.now().checked_add(limit) else { return };
                let entry = Arc::downgrade(self);
                let (alarm, unarmed) = Alarm::new(deadline, home, move |home| {
                    entry.upgrade().inspect(|entry| entry.expire(home));
                });
                *expiry = Some(alarm);
                drop(state);
                unarmed.arm();
            }
            Phase::New | Phase::Closing | Phase::Gone(_) => {}
        }
    }

    fn expire(self: &Arc<Self>, home: Home) {
        let mut state = self.state.lock();
        // Since the alarm began to ring, a user may have come, and may have left a later alarm.
        if let Phase::Open { opener, expiry: Some(alarm), .. } = &mut state.phase
            && alarm.deadline() <= home.now()
        {
            opener.home = home;
            self.close(state);
        }
    }

    fn close(self: &Arc<Self>, mut state: MutexGuard<'_, State<V, E>>) {
        let open = std::mem::replace(&mut state.phase, Phase::Closing);
        drop(state);
        let Phase::Open { value, opener, .. } = open else {
            unreachable!("only a value is closed")
        };
        let value = Arc::into_inner(value).expect("users drop the value before they leave");
        let closing = Closing(Arc::clone(self));
        let work = Effect::new(async move {
            // A local outlives the finalizers and the forks of the scope, so the entry does.
            let closing = closing;
            let close = (closing.0.map.close)(value);
            Effect::scoped(|_| close).await
        });
        self.map.fibers.clean_up("RcMap close", &opener, work, self.map.site);
    }
}

impl<K: Clone + Eq + Hash, V, E> Entry<K, V, E> {
    fn remove(&self, failure: Option<Failure<E>>) {
        // First, so that a user who tries again does not find this entry.
        self.map.remove(&self.key);
        self.state.lock().phase = Phase::Gone(failure);
        self.changed.notify();
    }
}

/// Removes its entry however the close ends.
struct Closing<K: Clone + Eq + Hash, V, E>(Arc<Entry<K, V, E>>);

impl<K: Clone + Eq + Hash, V, E> Drop for Closing<K, V, E> {
    fn drop(&mut self) {
        self.0.remove(None);
    }
}
