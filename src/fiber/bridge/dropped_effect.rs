//! Who runs the finalizers of an effect whose future has been dropped.
//!
//! The effect becomes an *orphan*. The block that polled it last drives it through its finalizers, and does
//! not end before it has. If that block has ended, the block that drops the effect takes it over, and if there
//! is none, a new fiber does. An effect that was awaited outside any fiber is a root, and `task/root.rs`
//! gives that to a runtime.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use super::entry::{Dropped, Entry, Work};
use super::halt::HaltReason;
use super::registry::Registry;
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::context::Current;
use crate::fiber::run::{Effect, Machine, Revocation};
use crate::fiber::task::clean_up_later;
use crate::fiber::tree::{ErasedExit, Record};
use crate::support::site::Site;
use crate::turn;

/// What came of driving an entry.
pub(super) enum Driven {
    Nothing,
    /// Its future has a result to collect.
    Result,
    Halted(Cause<AnyError>),
}

impl Entry {
    /// The future of the effect awaited at `site` has been dropped.
    #[cold]
    pub(super) fn abandon(self: &Arc<Self>, site: Site) {
        let registry = Arc::clone(&self.lock().registry);
        let dropped = Dropped::new(registry.record(), site);
        let (why, mut state) = (dropped.why, self.lock());
        // From here on, a block that drives the effect to its end disposes of the exit itself.
        state.dropped = Some(dropped);
        // It is made due below, so a wake until then need not do that.
        state.is_due = true;
        let (key, _awaiter) = (state.key, state.awaiter.take());
        if !matches!(state.work, Work::Effect(_)) {
            let (work, _dropped) =
                (std::mem::replace(&mut state.work, Work::Gone), state.dropped.take());
            drop(state);
            if let Work::Ended(mut exit) = work {
                registry.record().dispose(&mut *exit);
            }
            return;
        }
        drop(state);
        let is_in_fiber = turn::current_fiber() != 0;
        self.with_machine(|machine| {
            Revocation::run(why, machine.depth(), is_in_fiber, |revocation| {
                machine.revoke(revocation)
            });
        });
        if !registry.orphan(key, self) {
            return self.find_new_block();
        }
        // The running block looks at its orphans before it returns.
        let address = Arc::as_ptr(&registry).addr();
        if !Current::with_block(|fiber| fiber.is_some_and(|fiber| fiber.has_registry(address))) {
            registry.wake_block();
        }
    }

    /// For an orphan whose block has ended.
    pub(super) fn find_new_block(self: &Arc<Self>) {
        let mut state = self.lock();
        let (machine, dropped) = (state.take_machine(), state.dropped.take());
        let record = Arc::clone(state.registry.record());
        drop(state);
        if let Some((machine, dropped)) = machine.zip(dropped) {
            run_orphan(machine, dropped, &record);
        }
    }

    /// Whether the block polls it as a matter of course, and not only after asking its future to.
    pub(super) fn is_driven(&self) -> bool {
        let state = self.lock();
        state.is_adopted || state.dropped.is_some()
    }

    /// Polls an entry that is due in `registry`, in place of its future. A hold is let go instead.
    pub(super) fn drive(self: &Arc<Self>, registry: &Arc<Registry>, fiber: &Current) -> Driven {
        let mut state = self.lock();
        // It may have moved, or been polled, since it became due.
        if !Arc::ptr_eq(&state.registry, registry) || !std::mem::take(&mut state.is_due) {
            return Driven::Nothing;
        }
        let Some(mut machine) = state.take_machine() else {
            let is_busy = matches!(state.work, Work::Effect(_));
            let held = matches!(state.work, Work::Hold(_))
                .then(|| std::mem::replace(&mut state.work, Work::Gone));
            drop(state);
            if is_busy {
                // Another thread has it for a moment, and may not be polling it.
                self.make_due().wake_block();
            } else if held.is_some() {
                self.unregister();
            }
            return Driven::Nothing;
        };
        state.is_adopted = true;
        let polls = state.polls;
        let (why, guard) = state.dropped.as_ref().map(|d| (d.why, Arc::clone(&d.guard))).unzip();
        drop(state);
        if let Some(why) = why {
            // The drop may have found the machine taken out.
            machine.mark_dropped(why);
        }
        let waker = Waker::from(Arc::clone(self));
        let poll = || machine.poll_boxed(fiber, &mut Context::from_waker(&waker));
        match fiber.with_orphan(guard, || turn::with_reserve(poll)) {
            Some(exit) => self.end(exit, fiber),
            None => {
                self.put_back(machine, polls);
                Driven::Nothing
            }
        }
    }

    fn end(self: &Arc<Self>, mut exit: Box<dyn ErasedExit>, fiber: &Current) -> Driven {
        let cause = exit.is_abnormal().then(|| exit.take_cause()).flatten();
        let mut state = self.lock();
        if let Some(_dropped) = state.dropped.take() {
            state.work = Work::Gone;
            drop(state);
            match cause {
                Some(cause) => fiber.record.report(cause),
                None => fiber.record.dispose(&mut *exit),
            }
            self.unregister();
            return Driven::Nothing;
        }
        state.work = match &cause {
            Some(cause) => Work::Halted(HaltReason::of(cause)),
            None => Work::Ended(exit),
        };
        drop(state);
        self.unregister();
        // The future may be polled from another block by now.
        self.wake_by_ref();
        cause.map_or(Driven::Result, Driven::Halted)
    }
}

impl Dropped {
    fn new(record: &Record, site: Site) -> Box<Self> {
        let why = Interruption::new(Origin::Dropped, site);
        Box::new(Self { why, guard: Current::begin_cleanup(record) })
    }
}

/// Runs `cleanup`, which ignores interruption, as if it were an effect that has been dropped here.
pub(super) fn clean_up_after_drop(cleanup: Effect<()>, record: &Record, site: Site) {
    run_orphan(Machine::for_cleanup(cleanup.into_op()), Dropped::new(record, site), record);
}

/// Gives an orphan to the running block, or else to a fiber of its own in the runtime of `record`.
fn run_orphan(mut machine: Box<Machine>, dropped: Box<Dropped>, record: &Record) {
    let block =
        Current::with_block(|fiber| fiber.map(|fiber| Arc::clone(&fiber.awaits().registry)));
    if let Some(registry) = block {
        let entry = Entry::register(&registry);
        let mut state = entry.lock();
        state.put_machine(machine);
        (state.dropped, state.is_due) = (Some(dropped), true);
        let key = state.key;
        drop(state);
        registry.orphan(key, &entry);
        return;
    }
    let site = dropped.why.location();
    machine.mark_dropped(dropped.why);
    let orphan = Effect::<()>::waiting(site, move |run| {
        let (fiber, guard) = (run.fiber, Some(Arc::clone(&dropped.guard)));
        let poll = || machine.poll_boxed(fiber, run.cx);
        let Some(mut exit) = fiber.with_orphan(guard, poll) else { return Poll::Pending };
        fiber.record.dispose(&mut *exit);
        Poll::Ready(Effect::done(Ok(())))
    });
    clean_up_later(record.nursery.runtime(), orphan, site);
}

/// Drives the orphans that are due, from inside the poll of their block's future.
///
/// A loop that drops an effect in each round, and whose other futures are always ready, never returns
/// to its block. Its orphans would pile up.
#[cold]
pub(super) fn drive_backlog(registry: &Arc<Registry>, fiber: &Current) {
    for entry in registry.take_due() {
        if entry.lock().dropped.is_some() {
            entry.drive(registry, fiber);
        } else if entry.lock().is_due {
            registry.make_due(&entry);
        }
    }
}
