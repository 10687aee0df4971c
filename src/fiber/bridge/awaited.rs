//! An effect that runs in the block that awaits it: starting it, and polling it through its entry.
//!
//! Nothing here knows the effect's type, so it is compiled once.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::task::{Context, Waker};

use super::entry::{Entry, Work};
use super::state::State;
use super::{dropped_effect, trampoline};
use crate::cause::{Cause, Interruption};
use crate::fiber::context::Current;
use crate::fiber::run::{Machine, Op, Sink};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

/// The number of orphans that may be due before a new effect waits for them to be polled.
const MAX_BACKLOG: usize = 64;

/// The future's share of an entry. The future [abandons](Entry::abandon) it if it is dropped.
pub(super) struct Awaited {
    pub(super) entry: Arc<Entry>,
    /// The address of the registry that lists the entry.
    registry: usize,
}

/// What came of polling an effect again.
pub(super) enum Resumed {
    Pending,
    /// The caller must [`end`](Awaited::end) it, and then retire the machine, which may panic.
    Ended {
        machine: Box<Machine>,
        has_awaiter: bool,
    },
    /// Somebody else has its machine, or has run that to its end.
    Driven,
}

/// Says why the block may not start another effect, if it may not.
#[inline]
pub(super) fn prepare_start(fiber: &Current, site: Site) -> Option<Interruption> {
    let is_quiet =
        fiber.awaits_if_any().is_none_or(|it| it.is_quiet() && !fiber.is_stop_requested());
    if is_quiet { None } else { prepare_start_carefully(fiber, site) }
}

#[cold]
fn prepare_start_carefully(fiber: &Current, site: Site) -> Option<Interruption> {
    let mut awaits = fiber.awaits();
    if awaits.halted.as_ref().is_some_and(Cause::has_defect) {
        return Some(awaits.stop_self(fiber.depth.get(), site));
    }
    let is_refused = awaits.state == State::Stopping || awaits.has_too_many_late_starts();
    if awaits.registry.due() >= MAX_BACKLOG && !awaits.state.is_asked_to_stop() {
        let registry = Arc::clone(&awaits.registry);
        drop(awaits);
        dropped_effect::drive_backlog(&registry, fiber);
    }
    fiber.interruption().filter(|_| is_refused)
}

impl Awaited {
    /// Runs a new effect until it ends, or else lists it.
    pub(super) fn start(
        op: Op,
        fiber: &Current,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Option<Self> {
        let mut machine = trampoline::machine_for(op, fiber);
        if machine.poll_into(fiber, cx, sink).is_ready() {
            machine.retire();
            return None;
        }
        Some(Self::park(machine, fiber, cx))
    }

    /// Lists a new effect without running it.
    pub(super) fn unpolled(op: Op, fiber: &Current, cx: &Context<'_>) -> Self {
        Self::park(trampoline::machine_for(op, fiber), fiber, cx)
    }

    #[inline(always)]
    fn park(machine: Box<Machine>, fiber: &Current, cx: &Context<'_>) -> Self {
        if fiber.interruption().is_some() {
            fiber.awaits().late_starts.count();
        }
        let (entry, registry) = fiber.list(cx.waker(), |state| state.put_machine(machine));
        Self { entry, registry }
    }

    /// `epoch` is the turn of its latest poll.
    pub(super) fn resume(
        &mut self,
        epoch: &mut NonZeroU32,
        fiber: &Current,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Resumed {
        let awaits = fiber.awaits();
        let is_asked_to_stop = awaits.state.is_asked_to_stop();
        if std::mem::replace(&mut self.registry, awaits.address()) != self.registry {
            let registry = Arc::clone(&awaits.registry);
            drop(awaits);
            self.entry.move_to(&registry);
        } else {
            drop(awaits);
        }
        let has_awaiter = fiber.is_foreign(cx.waker());
        let mut state = self.entry.lock();
        let stale = state.begin_poll(has_awaiter.then_some(cx.waker()));
        let machine = state.take_machine();
        drop(state);
        if let Some(stale) = stale {
            // With the machine out, a panic would leave the entry busy for ever.
            unwind::contain(|| drop(stale));
        }
        let Some(mut machine) = machine else { return Resumed::Driven };

        // Once in each turn it gets some budget, whatever its siblings have left.
        let is_first = std::mem::replace(epoch, turn::epoch()) != *epoch;
        let reserve = is_first.then(turn::reserve);
        // With the entry as its waker, a stopping block hears of each wake too.
        let proxy = is_asked_to_stop.then(|| Waker::from(Arc::clone(&self.entry)));
        let cx = &mut Context::from_waker(proxy.as_ref().unwrap_or(cx.waker()));
        let poll = machine.poll_into(fiber, cx, sink);
        drop(reserve);
        if poll.is_ready() {
            return Resumed::Ended { machine, has_awaiter };
        }
        self.entry.lock().put_machine(machine);
        Resumed::Pending
    }

    /// Gives the entry up, or keeps it for the block's next effect.
    #[inline]
    pub(super) fn end(self, fiber: &Current, has_awaiter: bool) {
        let left = match fiber.awaits_if_any().filter(|_| !has_awaiter) {
            Some(mut awaits) => awaits.keep_spare(self.entry),
            None => Some(self.entry),
        };
        if let Some(entry) = left {
            entry.lock().work = Work::Gone;
            entry.unregister();
        }
    }

    /// What a block has made of the effect, unless that has yet to end.
    pub(super) fn take_outcome(&self) -> Option<Work> {
        let mut state = self.entry.lock();
        if let Work::Effect(_) = state.work {
            return None;
        }
        let work = std::mem::replace(&mut state.work, Work::Gone);
        drop(state);
        self.entry.unregister();
        Some(work)
    }
}
