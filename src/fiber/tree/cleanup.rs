//! Keeping count of the cleanup that dropped effects leave behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Record, RuntimeShared, ambient};
use crate::cause::FiberId;
use crate::support::deep_drop;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::wait::Condition;

/// The cleanups in progress, numbered in the order they began.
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
    /// How many calls from inside it are waiting for other cleanup.
    waits: usize,
}

/// The fibers that must end before a cleanup does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cleaners {
    /// The tree under this root.
    Tree(FiberId),
    /// Every fiber of the runtime at this address.
    Runtime(usize),
}

impl Cleaners {
    pub(crate) fn all_of(shared: &Arc<RuntimeShared>) -> Self {
        Self::Runtime(Arc::as_ptr(shared).addr())
    }
}

/// One cleanup in progress, which ends when this is dropped.
pub(crate) struct CleanupGuard {
    set: Arc<Cleanups>,
    number: u64,
    /// The cleanups that set this one going, and so last at least as long.
    outer: Vec<Arc<CleanupGuard>>,
}

impl Cleanups {
    pub(crate) fn begin(
        self: &Arc<Self>,
        cleaners: Option<Cleaners>,
        outer: Vec<Arc<CleanupGuard>>,
    ) -> Arc<CleanupGuard> {
        let mut state = self.state.lock();
        let number = state.begun;
        state.begun += 1;
        state.running.insert(number, Cleanup { cleaners, waits: 0 });
        Arc::new(CleanupGuard { set: Arc::clone(self), number, outer })
    }

    /// A cleanup that lasts until every fiber of `shared` has ended.
    pub(crate) fn begin_shutdown(
        self: &Arc<Self>,
        shared: &Arc<RuntimeShared>,
    ) -> Arc<CleanupGuard> {
        self.begin(Some(Cleaners::all_of(shared)), Vec::new())
    }
}

impl CleanupGuard {
    /// Says which tree of fibers does the work, when that was not known at the start.
    pub(crate) fn assign(&self, root: FiberId) {
        if let Some(cleanup) = self.set.state.lock().running.get_mut(&self.number) {
            cleanup.cleaners = Some(Cleaners::Tree(root));
        }
    }
}

impl Drop for CleanupGuard {
    fn drop(&mut self) {
        self.set.state.lock().running.remove(&self.number);
        self.set.changed.notify();
        if !self.outer.is_empty() {
            deep_drop::drop_link(std::mem::take(&mut self.outer));
        }
    }
}

impl RuntimeShared {
    /// Counts a cleanup on this runtime where any call of `wait_for_cleanup` will find it.
    pub(crate) fn begin_cleanup(
        &self,
        cleaners: Option<Cleaners>,
        outer: Vec<Arc<CleanupGuard>>,
    ) -> Arc<CleanupGuard> {
        let keeper = if self.clock.is_virtual() { self } else { ambient::roots().shared() };
        keeper.cleanups.begin(cleaners, outer)
    }
}

/// A fiber that waits for cleanup, and must not wait for itself.
#[derive(Clone)]
pub(crate) struct Caller {
    cleaners: [Cleaners; 2],
    /// The cleanups that it keeps going, each as the address of its set and its number.
    held: Vec<(usize, u64)>,
}

impl Caller {
    pub(crate) fn new(fiber: &Record, guards: &[Arc<CleanupGuard>]) -> Self {
        let (mut unvisited, mut held) = (Vec::from_iter(guards), Vec::new());
        while let Some(guard) = unvisited.pop() {
            let id = (Arc::as_ptr(&guard.set).addr(), guard.number);
            if !held.contains(&id) {
                held.push(id);
                unvisited.extend(&guard.outer);
            }
        }
        Self { cleaners: [Cleaners::Tree(fiber.root()), Cleaners::all_of(fiber.shared())], held }
    }
}

/// One call's view of one set of cleanups.
pub(crate) struct CleanupWait {
    set: Arc<Cleanups>,
    begun: u64,
    caller: Option<Caller>,
    /// The cleanups that the caller is part of, earliest first.
    own: Vec<u64>,
}

impl CleanupWait {
    pub(crate) fn new(set: Arc<Cleanups>, caller: Option<Caller>) -> Self {
        let mut wait = Self { set: Arc::clone(&set), begun: 0, caller, own: Vec::new() };
        let mut state = set.state.lock();
        wait.begun = state.begun;
        for (number, cleanup) in &mut state.running {
            if wait.is_part_of(*number, cleanup) {
                cleanup.waits += 1;
                wait.own.push(*number);
            }
        }
        drop(state);
        if !wait.own.is_empty() {
            set.changed.notify();
        }
        wait
    }

    pub(crate) async fn until_done(&self, site: Site) {
        self.set.changed.until(Wait::new(WaitKind::Foreign, site), || self.is_done()).await;
    }

    fn is_part_of(&self, number: u64, cleanup: &Cleanup) -> bool {
        self.caller.as_ref().is_some_and(|caller| {
            cleanup.cleaners.is_some_and(|cleaners| caller.cleaners.contains(&cleaners))
                || caller.held.contains(&(Arc::as_ptr(&self.set).addr(), number))
        })
    }

    fn is_done(&self) -> bool {
        // Of two cleanups that wait for each other, the earlier goes first.
        let is_later = |number| self.own.first().is_some_and(|own| number > *own);
        let state = self.set.state.lock();
        state.running.range(..self.begun).all(|(number, cleanup)| {
            self.is_part_of(*number, cleanup) || (is_later(*number) && cleanup.waits > 0)
        })
    }
}

impl Drop for CleanupWait {
    fn drop(&mut self) {
        for own in &self.own {
            if let Some(cleanup) = self.set.state.lock().running.get_mut(own) {
                cleanup.waits -= 1;
            }
        }
    }
}
