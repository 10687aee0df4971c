//! The part of a fiber that other threads may touch.
//!
//! `flags` is written only under the lock and read anywhere.

mod ending;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use slab::Slab;

use self::ending::Handover;
pub(crate) use self::ending::Joiner;
use super::activity::{Activity, ActivitySnapshot, FiberStatus};
use super::flags::*;
use super::nursery::{MemberKey, Nursery};
use super::{Change, Cleaners, CleanupGuard, RuntimeShared};
use crate::cause::{FiberId, ForkPoint, Interruption, Lineage, Origin};
use crate::executor::TaskCell;
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicBool, AtomicU16, Ordering};
use crate::support::site::Site;
use crate::support::{shim, unwind};
use crate::turn::Holder;

pub(crate) struct Record {
    pub(crate) id: FiberId,
    pub(crate) site: Site,
    /// The scope that the fiber belongs to, or one of its runtime's roots.
    pub(crate) nursery: Arc<Nursery>,
    /// The scope that the fiber is, once it has forked.
    pub(crate) children: OnceLock<Arc<Nursery>>,
    pub(crate) activity: Activity,
    pub(crate) member_key: MemberKey,
    flags: AtomicU16,
    /// Whether one of its waits is in a queue that counts on its having no other there. Only its own
    /// turns touch this.
    has_lone_wait: AtomicBool,
    state: Mutex<State>,
}

struct State {
    task: TaskCell,
    handover: Handover,
    cold: Option<Box<ColdShared>>,
}

/// What most fibers never have.
#[derive(Default)]
pub(crate) struct ColdShared {
    interruption: Option<Interruption>,
    /// The names in force, oldest first.
    names: BTreeMap<u64, &'static str>,
    /// Who forked it, if that is not the owner of its scope.
    pub(crate) forker: Option<Arc<Lineage>>,
    /// Its inner scopes that have had something forked into them, each with its number in that order.
    pub(super) scopes: Slab<(u64, Arc<Nursery>)>,
    scopes_added: u64,
    /// The daemons that are revoked with it.
    pub(super) revoked_daemons: Vec<Weak<Record>>,
    cleanups: Vec<Arc<CleanupGuard>>,
    /// Handles that wait for the end.
    watchers: Slab<Waker>,
    pub(crate) awaited_lock: Option<Arc<Holder>>,
    pub(crate) changes: Vec<Change>,
}

impl ColdShared {
    fn name(&self) -> Option<&'static str> {
        self.names.last_key_value().map(|(_, name)| *name)
    }
}

impl Record {
    #[inline]
    pub(crate) fn new(
        nursery: &Arc<Nursery>,
        site: Site,
        kind: u16,
        joiner: Option<Joiner>,
    ) -> Arc<Self> {
        let shared = nursery.shared();
        Arc::new(Self {
            id: shared.next_fiber_id(),
            site,
            nursery: Arc::clone(nursery),
            children: OnceLock::new(),
            activity: Activity::default(),
            member_key: MemberKey::default(),
            flags: AtomicU16::new(if shared.is_probed() { kind | PROBED } else { kind }),
            has_lone_wait: AtomicBool::new(false),
            state: Mutex::new(State {
                task: TaskCell::default(),
                handover: joiner.map(Handover::Joiner).unwrap_or_default(),
                cold: None,
            }),
        })
    }

    /// Lets go of all that a root which has ended still holds. Nobody else can see it, as it is not shared.
    pub(crate) fn clear(&mut self) {
        let state = self.state.get_mut();
        (state.task, state.cold) = Default::default();
        if let Some(children) = self.children.take() {
            Nursery::retire(children);
        }
    }

    /// Makes a [cleared](Self::clear) record that of a new root.
    pub(crate) fn renew(&mut self, site: Site, kind: u16) {
        (self.id, self.site, self.flags) =
            (self.shared().next_fiber_id(), site, AtomicU16::new(kind));
        (self.activity, self.member_key, self.has_lone_wait) = Default::default();
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Arc<RuntimeShared> {
        self.nursery.shared()
    }

    #[inline]
    pub(super) fn has(&self, flag: u16) -> bool {
        self.flags.load(Ordering::Acquire) & flag != 0
    }

    #[inline]
    fn set_flags(&self, _locked: &mut State, change: impl FnOnce(u16) -> u16) {
        self.flags.store(change(self.flags.load(Ordering::Relaxed)), Ordering::Release);
    }

    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.has(DONE)
    }

    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.has(INTERRUPTED)
    }

    /// Whether the fiber is not interrupted, revoked or probed.
    #[inline]
    pub(crate) fn is_undisturbed(&self) -> bool {
        !self.has(INTERRUPTED | REVOKED | PROBED)
    }

    /// Sets `flags`, and says whether the caller must then take the fiber out of its scope.
    #[inline]
    fn departs_by(&self, flags: u16, locked: &mut State) -> bool {
        let before = self.flags.load(Ordering::Relaxed);
        self.set_flags(locked, |_| before | flags);
        let is_gone = |flags| flags & (DONE | RELEASED) == DONE | RELEASED;
        is_gone(before | flags) && !is_gone(before)
    }

    /// Interrupts the fiber, and has it leave its scope as soon as it is done.
    pub(crate) fn evict(&self, why: Interruption) {
        let departs = self.departs_by(RELEASED, &mut self.state.lock());
        if departs {
            self.nursery.remove(&self.member_key, false);
        }
        self.interrupt(why);
    }

    #[inline]
    pub(crate) fn pass_checkpoint(&self, site: Site) {
        if self.has(PROBED) {
            self.shared().probe(site);
        }
    }

    /// The checkpoint between two turns, where the fiber has been woken and has not yet run.
    #[inline]
    pub(crate) fn pass_resumption(&self) {
        if self.has(PROBED) {
            self.shared().probe(self.activity.snapshot().wait.site.unwrap_or(self.site));
        }
    }

    /// Whether the fiber is an effect that was awaited outside any fiber.
    #[inline]
    pub(crate) fn is_awaited_in_place(&self) -> bool {
        self.has(IN_PLACE)
    }

    /// Returns what it was before.
    #[inline]
    pub(crate) fn set_lone_wait(&self, has_one: bool) -> bool {
        let had_one = self.has_lone_wait.load(Ordering::Relaxed);
        self.has_lone_wait.store(has_one, Ordering::Relaxed);
        had_one
    }

    pub(super) fn set(&self, flag: u16) {
        self.set_flags(&mut self.state.lock(), |flags| flags | flag);
    }

    pub(super) fn unset(&self, flag: u16) {
        self.set_flags(&mut self.state.lock(), |flags| flags & !flag);
    }

    /// Makes the fiber part of a cleanup, which then lasts until the fiber has ended.
    pub(crate) fn join_cleanup(&self, guard: Arc<CleanupGuard>) {
        let mut state = self.state.lock();
        let cleanups = &mut state.cold.get_or_insert_default().cleanups;
        if !self.is_done() && !cleanups.iter().any(|held| Arc::ptr_eq(held, &guard)) {
            cleanups.push(Arc::clone(&guard));
            self.set_flags(&mut state, |flags| flags | IN_CLEANUP);
        }
        drop(state);
    }

    #[inline]
    pub(crate) fn is_in_cleanup(&self) -> bool {
        self.has(IN_CLEANUP)
    }

    pub(crate) fn cleanups(&self) -> Vec<Arc<CleanupGuard>> {
        if self.is_in_cleanup() { self.edit(|cold| cold.cleanups.clone()) } else { Vec::new() }
    }

    pub(crate) fn edit<R>(&self, f: impl FnOnce(&mut ColdShared) -> R) -> R {
        f(self.state.lock().cold.get_or_insert_default())
    }

    pub(crate) fn read<R>(&self, f: impl FnOnce(&mut ColdShared) -> Option<R>) -> Option<R> {
        self.state.lock().cold.as_deref_mut().and_then(f)
    }

    #[inline]
    pub(crate) fn has_changes(&self) -> bool {
        self.has(CHANGES)
    }

    pub(crate) fn leave_changes(&self, changes: Vec<Change>) {
        let mut state = self.state.lock();
        state.cold.get_or_insert_default().changes = changes;
        self.set_flags(&mut state, |flags| flags | CHANGES);
    }

    /// Has interruptions wake `task` from now on.
    #[inline]
    pub(crate) fn attach(&self, task: TaskCell) {
        let _stale = std::mem::replace(&mut self.state.lock().task, task);
    }

    /// Asks the fiber to stop. The first request is the one that counts.
    pub(crate) fn interrupt(&self, why: Interruption) {
        if !self.has(INTERRUPTED | DONE) {
            // Before the flag is set: whoever finds it set may call `wait_for_cleanup` next.
            // A shutdown counts as one cleanup for all its fibers, which ends when it gives up on them.
            if self.is_spawned() && why.origin() != Origin::Shutdown {
                let cleaners = Some(Cleaners::Tree(self.id));
                self.join_cleanup(self.shared().begin_cleanup(cleaners, Vec::new()));
            }
            self.signal(INTERRUPTED, |state| {
                state.cold.get_or_insert_default().interruption = Some(why)
            });
        }
    }

    /// Whether no scope, future or stream waits for the fiber's end.
    fn is_spawned(&self) -> bool {
        self.nursery.owner().is_none() && !self.has(IN_PLACE | REVOCABLE)
    }

    /// Has the fiber polled once more, under audit.
    pub(crate) fn request_audit(&self) {
        self.signal(AUDIT, |_| {});
    }

    fn signal(&self, flag: u16, prepare: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        if self.has(flag | DONE) {
            return;
        }
        prepare(&mut state);
        self.set_flags(&mut state, |flags| flags | flag);
        let waker = state.task.waker();
        drop(state);
        shim::order_wake_and_poll();
        unwind::wake(waker);
    }

    #[inline]
    pub(crate) fn is_audit_requested(&self) -> bool {
        self.has(AUDIT)
    }

    pub(crate) fn clear_audit_request(&self) {
        self.unset(AUDIT);
    }

    pub(crate) fn interruption(&self) -> Option<Interruption> {
        if self.is_interrupted() { self.read(|cold| cold.interruption) } else { None }
    }

    /// Drops the fiber's work where it stands, finalizers and all. Only for a task cell whose runtime has
    /// ended.
    pub(crate) fn drop_task(&self) {
        self.attach(TaskCell::default());
    }

    pub(crate) fn name(&self) -> Option<&'static str> {
        self.read(|cold| cold.name())
    }

    /// Names the fiber, and returns the key by which to take the name back.
    pub(crate) fn add_name(&self, name: &'static str) -> u64 {
        self.edit(|cold| {
            let key = cold.names.last_key_value().map_or(0, |(last, _)| last + 1);
            cold.names.insert(key, name);
            key
        })
    }

    /// Effects awaited side by side end in any order, so this need not be the latest name.
    pub(crate) fn remove_name(&self, key: u64) {
        self.edit(|cold| cold.names.remove(&key));
    }

    pub(crate) fn add_scope(&self, nursery: Arc<Nursery>) -> usize {
        let mut state = self.state.lock();
        self.set_flags(&mut state, |flags| flags | HAD_SCOPES);
        let cold = state.cold.get_or_insert_default();
        cold.scopes_added += 1;
        cold.scopes.insert((cold.scopes_added, nursery))
    }

    /// The key may have been removed already, and given to another scope.
    pub(crate) fn remove_scope(&self, key: usize, nursery: &Arc<Nursery>) {
        self.edit(|cold| {
            if cold.scopes.get(key).is_some_and(|(_, listed)| Arc::ptr_eq(listed, nursery)) {
                cold.scopes.remove(key);
            }
        });
    }

    pub(crate) fn lineage(&self) -> Lineage {
        let (name, forker) =
            self.read(|cold| Some((cold.name(), cold.forker.clone()))).unwrap_or_default();
        let point = ForkPoint { fiber: self.id, name, site: self.site };
        Lineage::new(point, forker.as_ref().or(self.nursery.owner()))
    }

    /// Whether it belongs to no scope and was forked by a fiber.
    pub(crate) fn is_daemon(&self) -> bool {
        self.nursery.owner().is_none() && self.read(|cold| cold.forker.as_ref().map(drop)).is_some()
    }

    /// The fiber that holds the lock that this one last waited for.
    pub(crate) fn lock_holder(&self) -> Option<FiberId> {
        self.read(|cold| FiberId::from_raw(cold.awaited_lock.as_ref()?.get()))
    }

    pub(crate) fn snapshot(&self) -> (FiberStatus, ActivitySnapshot) {
        // In this order, a fiber that goes from queued to running is seen as one or the other.
        let is_queued = self.state.lock().task.is_queued();
        let snapshot = self.activity.snapshot();
        let is_queued = is_queued || snapshot.turn == 0;
        let status = match (self.is_done(), snapshot.is_running, is_queued) {
            (true, _, _) => FiberStatus::Done,
            (_, true, _) => FiberStatus::Running,
            (_, _, true) => FiberStatus::Runnable,
            _ => FiberStatus::Waiting,
        };
        (status, snapshot)
    }
}
