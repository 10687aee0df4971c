//! What an awaited effect's future shares with the block that polled it last.
//!
//! Whoever polls or walks the machine takes it out first, so no user code runs under the lock. Somebody
//! who comes meanwhile finds it *busy*, and tries again.

use std::sync::Arc;
use std::task::{Wake, Waker};

use super::halt::HaltReason;
use super::registry::Registry;
use crate::cause::Interruption;
use crate::fiber::context::Mask;
use crate::fiber::run::{Machine, Revocation};
use crate::fiber::tree::{CleanupGuard, ErasedExit, Record};
use crate::support::shim::{Mutex, MutexGuard};
use crate::support::unwind;

/// As a waker, it wakes its future and also tells its block.
pub(super) struct Entry(Mutex<State>);

pub(super) struct State {
    pub(super) work: Work,
    pub(super) registry: Arc<Registry>,
    pub(super) key: usize,
    /// The waker of the future's latest poll, unless that is the block's own.
    pub(super) awaiter: Option<Waker>,
    /// Counts the future's polls, so that others can tell whether there has been one.
    pub(super) polls: u32,
    /// Whether it has been woken as a waker since it was last polled.
    pub(super) is_due: bool,
    pub(super) is_adopted: bool,
    pub(super) dropped: Option<Box<Dropped>>,
}

pub(super) enum Work {
    /// `None` while it is busy, or while the entry has no user.
    Effect(Option<Box<Machine>>),
    /// Its block drove it to a value or a typed failure.
    Ended(Box<dyn ErasedExit>),
    /// Its block drove it to a defect or an interruption, and has the cause.
    Halted(HaltReason),
    Hold(Held),
    /// A hold that has been let go, or an effect whose exit has been dealt with.
    Gone,
}

/// What a drop must reach behind a hold.
#[derive(Clone)]
pub(super) enum Held {
    Nothing,
    Block(Arc<Registry>),
    /// A root fiber, and the mask under which it is awaited.
    Root(Arc<Record>, Mask),
}

pub(super) struct Dropped {
    pub(super) why: Interruption,
    pub(super) guard: Arc<CleanupGuard>,
}

impl Entry {
    /// Lists an entry that has no work yet.
    pub(super) fn register(registry: &Arc<Registry>) -> Arc<Self> {
        let make = |key| {
            let (registry, work) = (Arc::clone(registry), Work::Effect(None));
            let (awaiter, polls, is_due, is_adopted, dropped) = Default::default();
            let state = State { work, registry, key, awaiter, polls, is_due, is_adopted, dropped };
            Arc::new(Self(Mutex::new(state)))
        };
        registry.insert(make).1
    }

    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Makes `registry` the entry's block.
    #[cold]
    pub(super) fn move_to(self: &Arc<Self>, registry: &Arc<Registry>) {
        // Listed in the new block first, so that whoever ends the effect finds it where it says it is.
        let (key, _) = registry.insert(|_| Arc::clone(self));
        let mut state = self.lock();
        let old = std::mem::replace(&mut state.registry, Arc::clone(registry));
        let old_key = std::mem::replace(&mut state.key, key);
        drop(state);
        old.take_away(old_key, self);
    }

    /// Takes the entry off its block's list.
    pub(super) fn unregister(self: &Arc<Self>) -> Arc<Registry> {
        let state = self.lock();
        let (registry, key) = (Arc::clone(&state.registry), state.key);
        drop(state);
        registry.remove(key, self);
        registry
    }

    /// Has the future polled again, and gives the count of its polls from before that. The block's own
    /// waker is left to the caller.
    pub(super) fn wake_awaiter(&self) -> u32 {
        let state = self.lock();
        let (awaiter, polls) = (state.awaiter.clone(), state.polls);
        drop(state);
        if let Some(awaiter) = awaiter {
            unwind::wake(awaiter);
        }
        polls
    }

    /// Tells the block that the entry needs a poll, without waking anybody.
    pub(super) fn make_due(self: &Arc<Self>) -> Arc<Registry> {
        self.make_due_if(|_| true)
    }

    /// The same, unless the future has been polled since its count was `polls`. Its wrappers would not
    /// poll it again for that wake, and the block would think that they had passed it over.
    pub(super) fn make_due_since(self: &Arc<Self>, polls: u32) -> Arc<Registry> {
        self.make_due_if(|state| state.polls == polls)
    }

    fn make_due_if(self: &Arc<Self>, is_due: impl FnOnce(&State) -> bool) -> Arc<Registry> {
        let mut state = self.lock();
        let is_news = !state.is_due && is_due(&state);
        state.is_due |= is_news;
        let registry = Arc::clone(&state.registry);
        drop(state);
        if is_news {
            registry.make_due(self);
        }
        registry
    }

    /// Runs `f` on the machine, if it is parked.
    pub(super) fn with_machine(self: &Arc<Self>, f: impl FnOnce(&mut Machine)) {
        let mut state = self.lock();
        let (Some(mut machine), polls) = (state.take_machine(), state.polls) else { return };
        drop(state);
        f(&mut machine);
        self.put_back(machine, polls);
    }

    /// Parks a machine that somebody other than the future took out, when the count was `polls`.
    pub(super) fn put_back(self: &Arc<Self>, machine: Box<Machine>, polls: u32) {
        let mut state = self.lock();
        state.put_machine(machine);
        let was_wanted = state.polls != polls;
        drop(state);
        if was_wanted {
            self.wake_by_ref();
        }
    }

    /// Passes on the drop of an effect around this entry.
    pub(super) fn revoke(self: &Arc<Self>, revocation: &mut Revocation) {
        let held = match &self.lock().work {
            Work::Hold(held) => Some(held.clone()),
            _ => None,
        };
        match held {
            None => self.with_machine(|machine| machine.revoke(revocation)),
            Some(Held::Block(inner)) => inner.awaited().iter().for_each(|e| e.revoke(revocation)),
            Some(Held::Root(root, mask)) if !mask.hides(revocation.depth) => {
                root.revoke();
                root.interrupt(revocation.why);
            }
            Some(_) => {}
        }
    }

    /// Whether its block must stay alive, and be polled, for it to stop properly.
    pub(super) fn needs_cleanup(self: &Arc<Self>) -> bool {
        let mut needs_cleanup = true;
        self.with_machine(|machine| needs_cleanup = machine.needs_cleanup());
        needs_cleanup
    }
}

impl State {
    #[inline]
    pub(super) fn take_machine(&mut self) -> Option<Box<Machine>> {
        if let Work::Effect(machine) = &mut self.work { machine.take() } else { None }
    }

    #[inline]
    pub(super) fn put_machine(&mut self, machine: Box<Machine>) {
        match &mut self.work {
            Work::Effect(slot @ None) => _ = slot.get_or_insert(machine),
            other => *other = Work::Effect(Some(machine)),
        }
    }

    /// Notes a poll by the future. Returns the stale waker, to be dropped after the lock.
    #[inline]
    #[must_use]
    pub(super) fn begin_poll(&mut self, awaiter: Option<&Waker>) -> Option<Waker> {
        self.polls = self.polls.wrapping_add(1);
        (self.is_due, self.is_adopted) = (false, false);
        match awaiter {
            Some(awaiter) => unwind::replace_waker(&mut self.awaiter, awaiter),
            None => self.awaiter.take(),
        }
    }
}

impl Wake for Entry {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        // The wrappers hear first. Otherwise the block could poll them in vain, and adopt the entry.
        let polls = self.wake_awaiter();
        self.make_due_since(polls).wake_by_ref();
    }
}
