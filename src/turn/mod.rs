//! A turn is one poll of one fiber. This is what plain futures know of it: they spend its yield
//! budget, and they say what they wait on. Outside a fiber, neither has any effect.

mod audit;
mod budget;
mod task_id;
mod wait_kind;
mod waits;

use std::cell::Cell;
use std::num::NonZeroU32;

pub(crate) use audit::*;
pub(crate) use budget::*;
pub(crate) use task_id::TaskId;
pub use wait_kind::WaitKind;
pub(crate) use wait_kind::{Holder, Wait};
pub(crate) use waits::*;

use crate::support::site::Site;

struct Turn {
    fiber: Cell<u64>,
    is_droppable: Cell<bool>,
    allowance: Cell<u32>,
    budget: Cell<i64>,
    /// Outside a fiber: below zero, the refusals since tokio last had budget; above, steps on credit.
    host_credit: Cell<i64>,
    /// Tells this turn from the last few on its thread. Always odd.
    epoch: Cell<u32>,
    // The parts of a `Waits`, apart so that each is written with one store.
    wait_kind: Cell<WaitKind>,
    wait_count: Cell<u32>,
    wait_target: Cell<u64>,
    wait_site: Cell<Option<Site>>,
    wait_future: Cell<Option<TypeName>>,
    audit: Cell<Option<Audit>>,
}

impl Turn {
    #[inline]
    fn advance_epoch(&self) {
        self.epoch.set(self.epoch.get().wrapping_add(2));
    }

    #[inline]
    fn waits(&self) -> Waits {
        let (kind, target, site) =
            (self.wait_kind.get(), self.wait_target.get(), self.wait_site.get());
        let (count, future) = (self.wait_count.get(), self.wait_future.get());
        Waits { last: Wait { kind, target, site }, count, future }
    }

    #[inline]
    fn set_waits(&self, Waits { last, count, future }: Waits) {
        self.wait_kind.set(last.kind);
        self.wait_count.set(count);
        self.wait_target.set(last.target);
        self.wait_site.set(last.site);
        self.wait_future.set(future);
    }
}

thread_local! {
    static TURN: Turn = const {
        Turn {
            fiber: Cell::new(0),
            is_droppable: Cell::new(false),
            allowance: Cell::new(0),
            budget: Cell::new(0),
            host_credit: Cell::new(0),
            epoch: Cell::new(1),
            wait_kind: Cell::new(WaitKind::Foreign),
            wait_count: Cell::new(0),
            wait_target: Cell::new(0),
            wait_site: Cell::new(None),
            wait_future: Cell::new(None),
            audit: Cell::new(None),
        }
    };
}

#[inline(always)]
fn with_turn<R>(f: impl FnOnce(&Turn) -> R) -> R {
    // Unlike `with`, this is always inlined, so each access is a plain load in other crates too.
    TURN.try_with(f).expect("it has no destructor")
}

/// Runs `f` with turns of `allowance` steps, and afterwards goes back to any turn it interrupted.
#[inline]
pub(crate) fn with_allowance<R>(allowance: u32, f: impl FnOnce() -> R) -> R {
    if current_fiber() != 0 {
        return with_turn_paused(|| with_budget_of(allowance, f));
    }
    with_budget_of(allowance, f)
}

#[inline]
fn with_budget_of<R>(allowance: u32, f: impl FnOnce() -> R) -> R {
    struct Restore(u32, i64);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            with_turn(|turn| (turn.allowance.set(self.0), turn.budget.set(self.1)));
        }
    }
    let _restore =
        with_turn(|turn| Restore(turn.allowance.replace(allowance), turn.budget.replace(0)));
    f()
}

#[cold]
fn with_turn_paused<R>(f: impl FnOnce() -> R) -> R {
    struct Paused {
        fiber: u64,
        waits: Waits,
        audit: Option<Audit>,
        is_droppable: bool,
    }
    impl Drop for Paused {
        fn drop(&mut self) {
            with_turn(|turn| {
                turn.fiber.set(self.fiber);
                turn.set_waits(self.waits);
                turn.audit.set(self.audit);
                turn.is_droppable.set(self.is_droppable);
            });
        }
    }
    let _paused = with_turn(|turn| Paused {
        fiber: turn.fiber.take(),
        waits: turn.waits(),
        audit: turn.audit.take(),
        is_droppable: turn.is_droppable.get(),
    });
    f()
}

#[inline]
pub(crate) fn begin(fiber: u64, is_droppable: bool) {
    with_turn(|turn| {
        turn.is_droppable.set(is_droppable);
        turn.fiber.set(fiber);
        turn.advance_epoch();
        turn.budget.set(turn.allowance.get().into());
        turn.set_waits(Waits::NONE);
    });
}

#[inline]
pub(crate) fn end() {
    with_turn(|turn| {
        turn.fiber.set(0);
        turn.budget.set(0);
    });
}

/// The raw id of the fiber whose turn it is, or zero.
#[inline]
pub(crate) fn current_fiber() -> u64 {
    with_turn(|turn| turn.fiber.get())
}

/// A number that differs from one turn to the next. Turns on two threads may have the same by chance.
#[inline]
pub(crate) fn epoch() -> NonZeroU32 {
    NonZeroU32::MIN | with_turn(|turn| turn.epoch.get())
}

/// Whether any code in this turn may be in an effect that can be dropped. If not, a primitive need not
/// ask the fiber, which costs more.
#[inline]
pub(crate) fn is_droppable() -> bool {
    with_turn(|turn| turn.is_droppable.get())
}

#[inline]
pub(crate) fn note_droppable() {
    with_turn(|turn| turn.is_droppable.set(true));
}
