//! The fibers of one scope.
//!
//! Any thread may add a fiber, and its [`Record`] decides who removes it once it is done. Closing
//! interrupts them all and waits until none is left. A fiber added meanwhile starts out interrupted,
//! and one added afterwards is refused.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::{Host, Record, RuntimeRef, RuntimeShared};
use crate::cause::{FiberId, Interruption, Lineage};
use crate::support::shim::atomic::{AtomicU32, Ordering};
use crate::support::shim::{Mutex, MutexGuard};
use crate::support::small_slab::SmallSlab;
use crate::support::spares::Spares;
use crate::support::unwind;
use crate::turn::{self, Wait, WaitKind};

/// Capacity that an empty nursery keeps for its next fibers.
const KEPT_CAPACITY: usize = 64;
const MAX_SPENT: usize = 32;

thread_local! {
    static SPARES: Spares<Arc<Nursery>> = const { Spares::new() };
}

/// In this order, a fiber on another core reads `runtime` without touching the lock's cache line.
#[repr(C)]
pub(crate) struct Nursery {
    state: Mutex<State>,
    /// The fiber that the scope is in, and the root of its tree. `None` for a runtime's roots.
    owner: Option<(Arc<Lineage>, FiberId)>,
    runtime: RuntimeRef,
}

#[derive(Default)]
#[repr(C)]
struct State {
    members: SmallSlab<Arc<Record>>,
    /// Fibers that have left and hold nothing but memory, which the next forks free. An allocator is
    /// slow when one thread frees what another keeps allocating.
    spent: Vec<Arc<Record>>,
    closing: Option<Interruption>,
    closers: Vec<Waker>,
}

impl State {
    #[inline]
    fn insert(&mut self, fiber: &Arc<Record>) {
        let key = self.members.insert(Arc::clone(fiber));
        let member_key = u32::try_from(key + 1).expect("four billion fibers do not fit in memory");
        fiber.member_key.0.store(member_key, Ordering::Relaxed);
    }
}

/// A fiber's place in its nursery, plus one. It is only touched under the nursery's lock.
#[derive(Default)]
pub(crate) struct MemberKey(AtomicU32);

impl Nursery {
    pub(crate) fn for_roots(runtime: RuntimeRef) -> Arc<Self> {
        Arc::new(Self { runtime, owner: None, state: Mutex::default() })
    }

    pub(crate) fn inside(owner: &Record) -> Arc<Self> {
        let (lineage, root) = (owner.lineage(), owner.root());
        if let Host::Ambient = owner.shared().host
            && let Some(mut spare) = Spares::take(&SPARES)
            && let Some(Self { state, owner: Some((old, old_root)), .. }) = Arc::get_mut(&mut spare)
            && let Some(old) = Arc::get_mut(old)
        {
            (*old, *old_root, state.get_mut().closing) = (lineage, root, None);
            return spare;
        }
        Arc::new(Self {
            runtime: owner.nursery.runtime.on_this_thread(),
            owner: Some((Arc::new(lineage), root)),
            state: Mutex::default(),
        })
    }

    /// Offers a scope that has closed, and is empty, for reuse once nobody else has it. Only those of the
    /// ambient runtime are kept, since a spare keeps its runtime in memory.
    pub(crate) fn retire(closed: Arc<Self>) {
        if let Host::Ambient = closed.shared().host {
            Spares::keep(&SPARES, closed);
        }
    }

    /// Another scope in the same fiber.
    pub(crate) fn sibling(&self) -> Arc<Self> {
        let (runtime, owner) = (self.runtime.clone(), self.owner.clone());
        Arc::new(Self { runtime, owner, state: Mutex::default() })
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Arc<RuntimeShared> {
        self.runtime.shared()
    }

    pub(crate) fn runtime(&self) -> &RuntimeRef {
        &self.runtime
    }

    pub(crate) fn owner(&self) -> Option<&Arc<Lineage>> {
        self.owner.as_ref().map(|(lineage, _)| lineage)
    }

    /// The roots of one runtime count as one scope, though each group of threads has a nursery for them.
    #[cfg(feature = "tower")]
    pub(crate) fn is_same_scope(&self, other: &Self) -> bool {
        let are_roots = self.owner.is_none() && other.owner.is_none();
        std::ptr::eq(self, other) || (are_roots && Arc::ptr_eq(self.shared(), other.shared()))
    }

    /// Adds a fiber that has not started, evicting it if the scope is closing.
    /// Says whether it may start.
    #[inline]
    pub(crate) fn admit(&self, fiber: &Arc<Record>) -> bool {
        let mut state = self.state.lock();
        if let Some(why) = state.closing {
            return self.admit_late(state, fiber, why);
        }
        state.insert(fiber);
        let _spent = state.spent.pop();
        drop(state);
        true
    }

    #[cold]
    fn admit_late(
        &self,
        mut state: MutexGuard<'_, State>,
        fiber: &Arc<Record>,
        why: Interruption,
    ) -> bool {
        let is_admitted = self.owner.is_some() && !state.members.is_empty();
        if is_admitted {
            state.insert(fiber);
        }
        drop(state);
        fiber.evict(why);
        is_admitted
    }

    /// `is_spent` says that the fiber is leaving by itself, and holds no value of the user's.
    #[inline]
    pub(crate) fn remove(&self, member_key: &MemberKey, is_spent: bool) {
        let mut state = self.state.lock();
        let Some(key) = member_key.0.load(Ordering::Relaxed).checked_sub(1) else { return };
        let mut member = Some(state.members.remove(key as usize).expect("a fiber leaves once"));
        if is_spent && state.spent.len() < MAX_SPENT && state.closing.is_none() {
            state.spent.extend(member.take());
        }
        if !state.members.is_empty() {
            return drop(state);
        }
        if state.members.capacity() > KEPT_CAPACITY {
            state.members = SmallSlab::default();
        }
        if !state.closers.is_empty() {
            let closers = std::mem::take(&mut state.closers);
            drop(state);
            closers.into_iter().for_each(unwind::wake);
        }
    }

    pub(crate) fn members(&self) -> Vec<Arc<Record>> {
        let mut members = self.all_members();
        members.retain(|member| !member.is_done());
        members
    }

    fn all_members(&self) -> Vec<Arc<Record>> {
        self.state.lock().members.values().cloned().collect()
    }

    /// Takes the fibers that `is_taken` picks out of the scope, which no longer ends them.
    pub(super) fn take_if(&self, is_taken: impl Fn(&Record) -> bool) -> Vec<Arc<Record>> {
        let mut state = self.state.lock();
        if state.closing.is_some() || state.members.is_empty() {
            return Vec::new();
        }
        let picked = state.members.iter().filter(|(_, member)| is_taken(member));
        let keys: Vec<_> = picked.map(|(key, _)| key).collect();
        let taken = keys.into_iter().filter_map(|key| state.members.remove(key));
        taken.inspect(|member| member.member_key.0.store(0, Ordering::Relaxed)).collect()
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.state.lock().closing.is_some()
    }

    /// Interrupts every fiber, the first time. Says whether any may be left.
    pub(crate) fn close(&self, why: Interruption) -> bool {
        let mut state = self.state.lock();
        let (is_first, is_inhabited) = (state.closing.is_none(), !state.members.is_empty());
        state.closing.get_or_insert(why);
        let _spent = std::mem::take(&mut state.spent);
        drop(state);
        if is_first && is_inhabited {
            self.all_members().iter().for_each(|member| member.evict(why));
        }
        is_inhabited
    }

    /// [`close`](Self::close), if there is no fiber to interrupt or wait for. Says whether it did.
    pub(crate) fn close_if_empty(&self, why: Interruption) -> bool {
        let mut state = self.state.lock();
        let is_empty = state.members.is_empty();
        let _spent = is_empty.then(|| {
            state.closing.get_or_insert(why);
            std::mem::take(&mut state.spent)
        });
        drop(state);
        is_empty
    }

    /// Closes the scope, and waits until every fiber has ended.
    pub(crate) fn poll_close(&self, why: Interruption, cx: &mut Context<'_>) -> Poll<()> {
        if !self.close(why) {
            return Poll::Ready(());
        }
        // A waker need not compare equal to its own clone, and would then be listed again at each poll.
        let waker = cx.waker().clone();
        let mut state = self.state.lock();
        if state.members.is_empty() {
            return Poll::Ready(());
        }
        if !state.closers.iter().any(|closer| closer.will_wake(&waker)) {
            state.closers.push(waker);
        }
        drop(state);
        turn::note_wait(Wait::new(WaitKind::Children, why.location()), cx.waker());
        Poll::Pending
    }
}

impl Record {
    /// The fiber at the top of this one's tree.
    pub(crate) fn root(&self) -> FiberId {
        self.nursery.owner.as_ref().map_or(self.id, |(_, root)| *root)
    }
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use std::panic::Location;

    use super::super::ambient;
    use super::*;
    use crate::cause::Origin;

    #[test]
    fn a_closer_is_listed_once_however_often_it_polls() {
        let site = Location::caller();
        let scope = Nursery::for_roots(ambient::roots().local().runtime().clone());
        let member = Record::new(&scope, site, 0, None);
        assert!(scope.admit(&member));
        let (why, cx) =
            (Interruption::new(Origin::ScopeEnd, site), &mut Context::from_waker(Waker::noop()));
        (0..100).for_each(|_| assert!(scope.poll_close(why, cx).is_pending()));
        assert_eq!(scope.state.lock().closers.len(), 1);
        member.finish::<(), ()>(Ok(()));
        assert!(scope.poll_close(why, cx).is_ready());
    }
}
