//! Keeping count of the cleanup that dropped effects leave behind.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;

use super::{RuntimeShared, ambient};
use crate::cause::FiberId;
use crate::fiber::context::Current;
use crate::support::shim::Mutex;
use crate::turn::{Wait, WaitKind};
use crate::wait::Condition;

/// Waits until the effects that were dropped before this call have run their finalizers.
///
/// Call it before a program exits, as the process does not wait for them. It covers every effect that
/// was dropped outside a fiber and, inside one, those that the calling fiber dropped. Called from such
/// a cleanup, it does not wait for that one. [`EffectFuture`](crate::EffectFuture) has an example.
#[track_caller]
pub fn wait_for_cleanup() -> impl Future<Output = ()> + Send + 'static {
    let site = Location::caller();
    let watches = Current::with(|fiber| {
        let caller = fiber
            .map(|fiber| [Cleaners::Tree(fiber.record.root()), Cleaners::of(fiber.record.env())]);
        let own = fiber.map(|fiber| Arc::clone(&fiber.record.env().cleanups));
        let orphans = fiber
            .filter(|fiber| !fiber.in_orphan.get())
            .and_then(|fiber| fiber.cold().orphans.clone());
        // Virtual time cannot wait for the real world.
        let is_virtual = fiber.is_some_and(|fiber| fiber.record.env().clock.is_virtual());
        let global = (!is_virtual).then(|| Arc::clone(&ambient::roots().env().cleanups));
        [orphans, own, global]
            .map(|cleanups| cleanups.map(|cleanups| CleanupWait::new(cleanups, caller)))
    });
    async move {
        for watch in watches.iter().flatten() {
            let wait = Wait::new(WaitKind::Foreign, site);
            watch.cleanups.changed.until(wait, || watch.is_satisfied()).await;
        }
    }
}

#[derive(Default)]
pub(crate) struct Cleanups {
    state: Mutex<State>,
    changed: Condition,
}

#[derive(Default)]
struct State {
    begun: u64,
    running: BTreeMap<u64, Cleanup>,
}

struct Cleanup {
    cleaners: Option<Cleaners>,
    /// How many calls in its cleaners are waiting for other cleanup.
    watches: usize,
}

impl Cleanup {
    fn needs(&self, caller: Caller) -> bool {
        self.cleaners.zip(caller).is_some_and(|(cleaners, own)| own.contains(&cleaners))
    }
}

/// The fibers that must end before a cleanup does.
#[derive(Clone, Copy, PartialEq)]
enum Cleaners {
    /// The tree under this root.
    Tree(FiberId),
    /// Every fiber of the runtime at this address.
    Runtime(usize),
}

impl Cleaners {
    fn of(env: &Arc<RuntimeShared>) -> Self {
        Self::Runtime(Arc::as_ptr(env).addr())
    }
}

/// The sets of cleaners that the calling fiber is in, if it is a fiber that calls.
type Caller = Option<[Cleaners; 2]>;

/// One cleanup in progress, which ends when this is dropped.
pub(crate) struct CleanupGuard(Arc<Cleanups>, u64);

impl Cleanups {
    /// A cleanup that is done by the tree of fibers under `root`.
    pub(crate) fn begin(self: &Arc<Self>, root: Option<FiberId>) -> CleanupGuard {
        self.begin_with(root.map(Cleaners::Tree))
    }

    /// A cleanup that lasts until every fiber of `env` has ended.
    pub(crate) fn begin_shutdown(self: &Arc<Self>, env: &Arc<RuntimeShared>) -> CleanupGuard {
        self.begin_with(Some(Cleaners::of(env)))
    }

    fn begin_with(self: &Arc<Self>, cleaners: Option<Cleaners>) -> CleanupGuard {
        let mut state = self.state.lock();
        let number = state.begun;
        state.begun += 1;
        state.running.insert(number, Cleanup { cleaners, watches: 0 });
        CleanupGuard(Arc::clone(self), number)
    }
}

impl CleanupGuard {
    /// Says which tree of fibers does the work, when that was not known at the start.
    pub(crate) fn assign(&self, root: FiberId) {
        let cleaners = Some(Cleaners::Tree(root));
        self.0.state.lock().running.entry(self.1).and_modify(|cleanup| cleanup.cleaners = cleaners);
    }
}

impl Drop for CleanupGuard {
    fn drop(&mut self) {
        self.0.state.lock().running.remove(&self.1);
        self.0.changed.notify();
    }
}

impl RuntimeShared {
    /// Counts a cleanup on this runtime where [`wait_for_cleanup`] will find it.
    pub(crate) fn begin_cleanup(&self, root: Option<FiberId>) -> CleanupGuard {
        let keeper = if self.clock.is_virtual() { self } else { ambient::roots().env() };
        keeper.cleanups.begin(root)
    }
}

impl Current {
    pub(crate) fn begin_orphan(&self) -> CleanupGuard {
        self.cold().orphans.get_or_insert_default().begin(None)
    }
}

/// One call's view of one set of cleanups.
struct CleanupWait {
    cleanups: Arc<Cleanups>,
    begun: u64,
    caller: Caller,
    /// The earliest cleanup that the caller is part of.
    own: Option<u64>,
}

impl CleanupWait {
    fn new(cleanups: Arc<Cleanups>, caller: Caller) -> Self {
        let mut state = cleanups.state.lock();
        let begun = state.begun;
        let own = state.running.iter_mut().find(|(_, cleanup)| cleanup.needs(caller));
        let own = own.map(|(number, cleanup)| {
            cleanup.watches += 1;
            *number
        });
        drop(state);
        if own.is_some() {
            cleanups.changed.notify();
        }
        Self { cleanups, begun, caller, own }
    }

    /// Of two cleanups that wait for each other, the earlier goes first.
    fn is_satisfied(&self) -> bool {
        let is_excused = |number, cleanup: &Cleanup| {
            cleanup.needs(self.caller)
                || self.own.is_some_and(|own| number > own && cleanup.watches > 0)
        };
        self.cleanups
            .state
            .lock()
            .running
            .range(..self.begun)
            .all(|(number, cleanup)| is_excused(*number, cleanup))
    }
}

impl Drop for CleanupWait {
    fn drop(&mut self) {
        if let Some(own) = self.own {
            self.cleanups
                .state
                .lock()
                .running
                .entry(own)
                .and_modify(|cleanup| cleanup.watches -= 1);
        }
    }
}
