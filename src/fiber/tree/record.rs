//! The part of a fiber that other threads may touch.
//!
//! `flags` is written only under the lock and read anywhere. The exit has one reader: the `Fiber`, or
//! if that has been dropped, whichever of it and the ending fiber comes second.
//!
//! A fiber that has ended stays in its scope until its exit is read or given up, or the scope closes.
//! The reader is usually the thread that forked, so the scope's lock then never changes cores.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use slab::Slab;

use super::activity::{Activity, ActivitySnapshot, FiberStatus};
use super::nursery::{MemberKey, Nursery};
use super::{ErasedExit, RuntimeShared};
use crate::cause::{
    AnyError, Cause, Defect, Erasable, Exit, FiberId, ForkPoint, Interruption, Lineage, Reason,
};
use crate::executor::TaskCell;
use crate::fiber::context::{Change, ScopeKey};
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicU8, Ordering};
use crate::support::site::Site;
use crate::support::{deep_drop, shim, unwind};
use crate::turn::Holder;

const INTERRUPTED: u8 = 1;
/// The exit is final, and the finalizers and children have ended.
const DONE: u8 = 1 << 1;
/// The runtime wants to hear of every point at which the fiber could be interrupted.
const PROBED: u8 = 1 << 2;
/// The deadlock detector wants the next turn audited.
const AUDIT: u8 = 1 << 3;
/// The fiber has left writes to refs for its joiner.
const CHANGES: u8 = 1 << 4;
/// The fiber is polled by whoever awaits it. Set before it starts.
const IN_PLACE: u8 = 1 << 5;
/// Nobody will read the exit. Implies `RELEASED`.
const DETACHED: u8 = 1 << 6;
/// Nothing keeps the fiber in its scope once it is done. Whoever sets the second of this and `DONE`
/// takes it out.
const RELEASED: u8 = 1 << 7;

/// `Slot` is an `Option<Exit<A, E>>` whose type has been erased.
pub(crate) struct Record<Slot: ?Sized = dyn ErasedExit> {
    pub(crate) id: FiberId,
    pub(crate) site: Site,
    /// The scope that the fiber belongs to, or one of its runtime's roots.
    pub(crate) nursery: Arc<Nursery>,
    /// The scope that the fiber is, once it has forked.
    pub(crate) children: OnceLock<Arc<Nursery>>,
    pub(crate) activity: Activity,
    pub(crate) member_key: MemberKey,
    flags: AtomicU8,
    state: Mutex<State<Slot>>,
}

struct State<Slot: ?Sized> {
    task: Option<TaskCell>,
    joiner: Option<Waker>,
    cold: Option<Box<ColdShared>>,
    exit: Slot,
}

/// What most fibers never have.
#[derive(Default)]
pub(crate) struct ColdShared {
    interruption: Option<Interruption>,
    name: Option<&'static str>,
    /// Who forked it, if that is not the owner of its scope.
    pub(crate) forker: Option<Arc<Lineage>>,
    /// Its inner scopes that have had something forked into them.
    pub(crate) scopes: BTreeMap<ScopeKey, Arc<Nursery>>,
    /// Handles that wait for the end.
    watchers: Slab<Waker>,
    pub(crate) awaited_lock: Option<Arc<Holder>>,
    pub(crate) changes: Vec<Change>,
}

impl Record {
    #[inline]
    pub(crate) fn new<A, E>(nursery: &Arc<Nursery>, site: Site) -> Arc<Self>
    where
        Option<Exit<A, E>>: ErasedExit,
    {
        let env = nursery.env();
        let exit = None::<Exit<A, E>>;
        Arc::new(Record {
            id: env.next_fiber_id(),
            site,
            nursery: Arc::clone(nursery),
            children: OnceLock::new(),
            activity: Activity::default(),
            member_key: MemberKey::default(),
            flags: AtomicU8::new(if env.is_probed() { PROBED } else { 0 }),
            state: Mutex::new(State { task: None, joiner: None, cold: None, exit }),
        })
    }

    #[inline]
    pub(crate) fn env(&self) -> &Arc<RuntimeShared> {
        self.nursery.env()
    }

    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.flags.load(Ordering::Acquire) & flag != 0
    }

    #[inline]
    fn set_flags(&self, _locked: &mut State<dyn ErasedExit>, change: impl FnOnce(u8) -> u8) {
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

    /// Whether the fiber is neither interrupted nor probed.
    #[inline]
    pub(crate) fn is_undisturbed(&self) -> bool {
        !self.has(INTERRUPTED | PROBED)
    }

    /// Whether a checker or the detector wants a look at the next turn.
    #[inline]
    pub(crate) fn is_watched(&self) -> bool {
        self.has(PROBED | AUDIT)
    }

    /// Sets `flags`, and says whether the caller must then take the fiber out of its scope.
    #[inline]
    fn departs_by(&self, flags: u8, locked: &mut State<dyn ErasedExit>) -> bool {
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
            self.env().probe(site);
        }
    }

    /// The checkpoint between two turns, where the fiber has been woken and has not yet run.
    #[inline]
    pub(crate) fn pass_resumption(&self) {
        if self.has(PROBED) {
            self.env().probe(self.activity.snapshot().wait.site.unwrap_or(self.site));
        }
    }

    /// Whether the fiber is an effect that was awaited outside any fiber.
    pub(crate) fn is_awaited_in_place(&self) -> bool {
        self.has(IN_PLACE)
    }

    pub(crate) fn mark_in_place(&self) {
        self.set_flags(&mut self.state.lock(), |flags| flags | IN_PLACE);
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

    #[inline]
    pub(crate) fn attach(&self, task: TaskCell) {
        self.state.lock().task.get_or_insert(task);
    }

    /// Asks the fiber to stop. The first request is the one that counts.
    pub(crate) fn interrupt(&self, why: Interruption) {
        if !self.has(INTERRUPTED | DONE) {
            self.signal(INTERRUPTED, |state| {
                state.cold.get_or_insert_default().interruption = Some(why.at_depth(0))
            });
        }
    }

    /// Has the fiber polled once more, under audit.
    pub(crate) fn request_audit(&self) {
        self.signal(AUDIT, |_| {});
    }

    fn signal(&self, flag: u8, prepare: impl FnOnce(&mut State<dyn ErasedExit>)) {
        let mut state = self.state.lock();
        if self.has(flag | DONE) {
            return;
        }
        prepare(&mut state);
        self.set_flags(&mut state, |flags| flags | flag);
        let waker = state.task.as_ref().map(|task| task.waker().clone());
        drop(state);
        shim::order_wake_and_poll();
        waker.into_iter().for_each(Waker::wake);
    }

    #[inline]
    pub(crate) fn take_audit_request(&self) -> bool {
        let is_requested = self.has(AUDIT);
        if is_requested {
            self.set_flags(&mut self.state.lock(), |flags| flags & !AUDIT);
        }
        is_requested
    }

    pub(crate) fn interruption(&self) -> Option<Interruption> {
        if self.is_interrupted() { self.read(|cold| cold.interruption) } else { None }
    }

    /// Drops the fiber's work where it stands, finalizers and all. Only for a runtime that has ended.
    pub(crate) fn drop_task(&self) {
        let _task = self.state.lock().task.take();
    }

    /// Publishes the exit, and wakes whoever waits.
    #[inline]
    pub(crate) fn finish<A: 'static, E: 'static>(&self, exit: Exit<A, E>)
    where
        Option<Exit<A, E>>: ErasedExit,
    {
        self.env().count_exit(&exit);
        let mut state = self.state.lock();
        if self.has(DETACHED) {
            drop(state);
            self.dispose(&mut Some(exit));
            state = self.state.lock();
        } else {
            state.exit.typed().expect("a record has its fiber's type").get_or_insert(exit);
        }
        let departs = self.departs_by(DONE, &mut state);
        let joiner = state.joiner.take();
        let has_watchers = state.cold.as_ref().is_some_and(|cold| !cold.watchers.is_empty());
        let is_bare = state.cold.is_none();
        drop(state);
        if departs {
            self.nursery.remove(&self.member_key, is_bare && self.has(DETACHED));
        }
        if let Some(joiner) = joiner {
            unwind::wake(joiner);
        }
        if has_watchers {
            self.wake_watchers();
        }
    }

    fn wake_watchers(&self) {
        let watchers = self.edit(|cold| std::mem::take(&mut cold.watchers));
        watchers.into_iter().for_each(|(_, watcher)| unwind::wake(watcher));
    }

    /// Once the fiber is done, shows `f` the exit's slot. Until then, sets or clears the joiner.
    #[inline]
    pub(crate) fn poll_exit<A: 'static, E: 'static, R>(
        &self,
        joiner: Option<&Waker>,
        f: impl FnOnce(&mut Option<Exit<A, E>>) -> R,
    ) -> Poll<R> {
        let mut state = self.state.lock();
        if self.is_done() {
            let seen = f(state.exit.typed().expect("a record has its fiber's type"));
            let departs = self.departs_by(RELEASED, &mut state);
            drop(state);
            if departs {
                self.nursery.remove(&self.member_key, false);
            }
            return Poll::Ready(seen);
        }
        let _stale = match joiner {
            Some(joiner) => unwind::replace_waker(&mut state.joiner, joiner),
            None => state.joiner.take(),
        };
        drop(state);
        Poll::Pending
    }

    /// Says that nobody will read the exit.
    pub(crate) fn detach(&self) {
        let mut state = self.state.lock();
        let departs = self.departs_by(DETACHED | RELEASED, &mut state);
        let _joiner = state.joiner.take();
        let unread = if self.is_done() { state.exit.boxed() } else { None };
        drop(state);
        if departs {
            self.nursery.remove(&self.member_key, false);
        }
        if let Some(mut unread) = unread {
            if unread.is_success() {
                // The value may own the handle of another fiber, and so on.
                unwind::catch(|| deep_drop::drop_link(unread))
                    .unwrap_or_else(|payload| self.report_panic(payload));
            } else {
                self.dispose(&mut *unread);
            }
        }
    }

    /// Waits for the end, keeping the registration's key in `key`.
    pub(crate) fn poll_done(&self, key: &mut Option<usize>, waker: &Waker) -> Poll<()> {
        let waker = waker.clone();
        let mut state = self.state.lock();
        if self.is_done() {
            *key = None;
            return Poll::Ready(());
        }
        let watchers = &mut state.cold.get_or_insert_default().watchers;
        let _stale = key.map(|key| watchers.remove(key));
        *key = Some(watchers.insert(waker));
        drop(state);
        Poll::Pending
    }

    pub(crate) fn stop_watching(&self, key: usize) {
        let _waker = self.read(|cold| cold.watchers.try_remove(key));
    }

    /// Drops an exit that nobody will read, and reports it if it is a failure.
    pub(crate) fn dispose(&self, exit: &mut dyn ErasedExit) {
        match unwind::catch(|| exit.take_cause()) {
            Ok(None) => {}
            Ok(Some(cause)) => self.report(cause),
            Err(payload) => self.report_panic(payload),
        }
    }

    pub(crate) fn report_panic(&self, payload: unwind::Payload) {
        self.report::<AnyError>(Defect::from_panic(payload, self.site).into_cause());
    }

    /// Gives the runtime's hook a failure that can reach nobody.
    #[cold]
    pub(crate) fn report<E: Erasable>(&self, mut cause: Cause<E>) {
        if !cause.is_interrupted_only() {
            cause.stamp(|| self.lineage());
            self.env().report(self.id, cause);
        }
    }

    /// Fits `cause` to the error type `E`. Errors of another type are reported and left out.
    pub(crate) fn retype<E: Any>(&self, cause: Cause<AnyError>, site: Site) -> Cause<E> {
        let mut lost: Option<Cause<AnyError>> = None;
        let kept = cause.retype(|error| {
            lost = Some(Cause::fail(error).after(lost.take()));
            None
        });
        match (kept, lost) {
            (Some(kept), lost) => {
                lost.into_iter().for_each(|lost| self.report(lost));
                kept
            }
            (None, lost) => {
                Reason::Die(Defect::new(format!("an error of another type: {lost:?}"), site)).into()
            }
        }
    }

    pub(crate) fn name(&self) -> Option<&'static str> {
        self.read(|cold| cold.name)
    }

    pub(crate) fn set_name(&self, name: Option<&'static str>) {
        self.edit(|cold| cold.name = name);
    }

    pub(crate) fn lineage(&self) -> Lineage {
        let (name, forker) =
            self.read(|cold| Some((cold.name, cold.forker.clone()))).unwrap_or_default();
        let point = ForkPoint { fiber: self.id, name, site: self.site };
        Lineage::new(point, forker.as_ref().or(self.nursery.owner()))
    }

    /// Whether it belongs to no scope and was forked by a fiber.
    pub(crate) fn is_daemon(&self) -> bool {
        self.nursery.owner().is_none() && self.read(|cold| cold.forker.as_ref().map(drop)).is_some()
    }

    /// The scopes in this fiber that have had something forked into them.
    pub(crate) fn scopes(&self) -> Vec<Arc<Nursery>> {
        let inner: Option<Vec<_>> = self.read(|cold| Some(cold.scopes.values().cloned().collect()));
        self.children.get().cloned().into_iter().chain(inner.into_iter().flatten()).collect()
    }

    /// The fibers of every scope in this fiber.
    pub(crate) fn children(&self) -> Vec<Arc<Self>> {
        self.scopes().iter().flat_map(|scope| scope.members()).collect()
    }

    /// The fiber that holds the lock that this one last waited for.
    pub(crate) fn lock_holder(&self) -> Option<FiberId> {
        self.read(|cold| FiberId::from_raw(cold.awaited_lock.as_ref()?.get()))
    }

    #[inline]
    pub(crate) fn turn(&self) -> u32 {
        self.activity.turn()
    }

    pub(crate) fn snapshot(&self) -> (FiberStatus, ActivitySnapshot) {
        // In this order, a fiber that goes from queued to running is seen as one or the other.
        let is_queued = self.state.lock().task.as_ref().is_some_and(TaskCell::is_queued);
        let snapshot = self.activity.snapshot();
        let status = match (self.is_done(), snapshot.is_running, is_queued) {
            (true, _, _) => FiberStatus::Done,
            (_, true, _) => FiberStatus::Running,
            (_, _, true) => FiberStatus::Runnable,
            _ => FiberStatus::Waiting,
        };
        (status, snapshot)
    }
}
