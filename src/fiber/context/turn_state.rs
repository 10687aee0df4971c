//! Where a thread keeps the fiber that it is polling.
//!
//! The state stays in a thread-local, and a turn moves its fiber in and out. A scoped thread-local would be
//! simpler, but its calls are not inlined, and each turn would have to build the state anew.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;

use super::{ColdLocal, DropSignal, Mask, Overrides, ScopeSlot, Stop};
use crate::fiber::tree::{CleanupGuard, Record};
use crate::support::overwrite::overwrite;
use crate::support::span::Entered;
use crate::time::{NEVER, Ticks};
use crate::turn;

thread_local! {
    // Between turns it is empty. Without a destructor it is quicker to reach, and always there.
    static TURNS: ManuallyDrop<Turns> = const {
        ManuallyDrop::new(Turns {
            outermost: TurnState::new(),
            nested: RefCell::new(None),
            has_nested: Cell::new(false),
        })
    };
}

/// What a fiber keeps between turns, besides its body.
pub(crate) struct FiberState {
    /// `None` during a turn, and once the fiber has ended.
    pub(crate) record: Option<Arc<Record>>,
    pub(crate) cold: Option<Box<ColdLocal>>,
}

/// What changes as a fiber runs. The code that changes it puts it back, so a turn need not set it up.
pub(crate) struct TurnState {
    /// Borrowed for the whole turn.
    pub(super) record: RefCell<Option<Arc<Record>>>,
    /// Where the native stack was when the turn began.
    stack_base: Cell<usize>,
    pub(crate) cold: RefCell<Option<Box<ColdLocal>>>,
    /// The fiber's span, while that is entered.
    pub(crate) span: Cell<Option<Entered>>,
    /// How many blocks, timeouts and awaited effects the running code is inside.
    pub(crate) level: Cell<u32>,
    pub(crate) mask: Cell<Mask>,
    pub(crate) stop: Cell<Option<Stop>>,
    /// The level at which the fiber's own revocation counts.
    pub(super) revocation_level: Cell<u32>,
    /// When work that never waits must yield, so that an enclosing timeout can expire.
    pub(crate) deadline: Cell<Ticks>,
    pub(super) just_read_clock: Cell<bool>,
    /// Whether the innermost effect that parked in this turn was masked.
    pub(crate) parked_masked: Cell<Option<bool>>,
    /// The [mark](super::Current::mark_of) of the waker of the block whose own code is running. In an instruction, zero.
    pub(crate) block_waker: Cell<usize>,
    /// The same for the innermost effect or fiber's block. Unlike a nested block, that is sure to be polled
    /// when a request to stop comes.
    pub(crate) effect_waker: Cell<usize>,
    pub(crate) scope: RefCell<ScopeSlot>,
    pub(crate) overrides: RefCell<Overrides>,
    pub(crate) drop_signal: RefCell<DropSignal>,
    /// Set while an effect that this fiber has dropped is being polled.
    pub(super) orphan: RefCell<Option<Arc<CleanupGuard>>>,
}

impl TurnState {
    const fn new() -> Self {
        Self {
            record: RefCell::new(None),
            stack_base: Cell::new(0),
            cold: RefCell::new(None),
            span: Cell::new(None),
            level: Cell::new(0),
            mask: Cell::new(Mask::NONE),
            stop: Cell::new(None),
            revocation_level: Cell::new(0),
            deadline: Cell::new(NEVER),
            just_read_clock: Cell::new(false),
            parked_masked: Cell::new(None),
            block_waker: Cell::new(0),
            effect_waker: Cell::new(0),
            scope: RefCell::new(ScopeSlot::Fiber),
            overrides: RefCell::new(Overrides::NONE),
            drop_signal: RefCell::new(DropSignal::NONE),
            orphan: RefCell::new(None),
        }
    }

    /// Runs `f` with `fiber` in a state of its own, which is the innermost meanwhile.
    #[inline(always)]
    pub(super) fn enter<R>(fiber: &mut FiberState, f: impl FnOnce(&Self) -> R) -> R {
        with_turns(
            #[inline(always)]
            |turns| {
                let is_vacant = turns.outermost.record.try_borrow_mut().is_ok();
                let nested = (!is_vacant).then(|| Nested::enter(turns));
                let state = nested.as_ref().map_or(&turns.outermost, |nested| &nested.state);
                overwrite(&mut *state.record.borrow_mut(), fiber.record.take(), Option::is_none);
                if fiber.cold.is_some() {
                    std::mem::swap(&mut *state.cold.borrow_mut(), &mut fiber.cold);
                }
                debug_assert!(state.is_blank(), "the last fiber has left something behind");
                state.stack_base.set(stack_position());
                let guard = LeaveOnUnwind(state, fiber);
                let result = f(state);
                state.leave(guard.1);
                std::mem::forget(guard);
                result
            },
        )
    }

    /// Moves what outlasts a turn back to `fiber`, and leaves nothing for the next fiber to find.
    #[inline(always)]
    fn leave(&self, fiber: &mut FiberState) {
        overwrite(&mut fiber.record, self.record.take(), Option::is_none);
        if let cold @ Some(_) = &mut *self.cold.borrow_mut() {
            std::mem::swap(cold, &mut fiber.cold);
        }
        self.just_read_clock.set(false);
        self.parked_masked.set(None);
        self.deadline.set(NEVER);
        // A waker's panic skips the code that puts these back, and the fiber may catch it further out.
        if self.stop.get().is_some()
            || self.mask.get() != Mask::NONE
            || !matches!(*self.scope.borrow_mut(), ScopeSlot::Fiber)
        {
            self.reset();
        }
    }

    fn is_blank(&self) -> bool {
        (self.level.get(), self.revocation_level.get(), self.block_waker.get()) == (0, 0, 0)
            && (self.mask.get(), self.deadline.get()) == (Mask::NONE, NEVER)
            && self.stop.get().is_none()
            && matches!(*self.scope.borrow(), ScopeSlot::Fiber)
            && self.overrides.borrow().is_empty()
            && !self.drop_signal.borrow().is_awaited
            && self.orphan.borrow().is_none()
    }

    #[cold]
    fn reset(&self) {
        let _ = (self.level.take(), self.revocation_level.take(), self.block_waker.take());
        let _ = (self.effect_waker.take(), self.mask.take(), self.stop.take(), self.span.take());
        // Whose these are is no longer known, and a destructor could panic again.
        let regions = (self.scope.take(), self.overrides.take(), self.drop_signal.take());
        std::mem::forget((regions, self.orphan.take()));
    }

    #[inline(always)]
    pub(super) fn with_innermost<R>(f: impl FnOnce(&Self) -> R) -> R {
        with_turns(|turns| {
            let nested = if turns.has_nested.get() { turns.innermost() } else { None };
            f(nested.as_deref().unwrap_or(&turns.outermost))
        })
    }

    /// [`with_innermost`](Self::with_innermost) for an `f` so small that it pays to compile it twice.
    #[inline(always)]
    pub(super) fn peek<R>(f: impl Fn(&Self) -> R) -> R {
        #[cold]
        fn peek_nested<R>(f: impl Fn(&TurnState) -> R) -> R {
            TurnState::with_innermost(f)
        }
        with_turns(
            |turns| if turns.has_nested.get() { peek_nested(f) } else { f(&turns.outermost) },
        )
    }

    /// The bytes of native stack that this turn has used so far.
    #[inline]
    pub(crate) fn stack_used(&self) -> usize {
        self.stack_base.get().abs_diff(stack_position())
    }
}

/// A turn unwinds if its host's waker panics, or an error does while it is being described.
struct LeaveOnUnwind<'a>(&'a TurnState, &'a mut FiberState);

impl Drop for LeaveOnUnwind<'_> {
    #[cold]
    fn drop(&mut self) {
        turn::end();
        self.0.leave(self.1);
        self.0.reset();
    }
}

/// The turns that one thread is in.
struct Turns {
    outermost: TurnState,
    /// The innermost, if a fiber is being polled inside the turn of another.
    nested: RefCell<Option<Rc<TurnState>>>,
    has_nested: Cell<bool>,
}

impl Turns {
    #[cold]
    fn innermost(&self) -> Option<Rc<TurnState>> {
        self.nested.borrow().clone()
    }

    fn set_innermost(&self, state: Option<Rc<TurnState>>) -> Option<Rc<TurnState>> {
        self.has_nested.set(state.is_some());
        self.nested.replace(state)
    }
}

/// A turn inside another, which is the innermost until this is dropped.
struct Nested {
    state: Rc<TurnState>,
    outer: Option<Rc<TurnState>>,
}

impl Nested {
    #[cold]
    fn enter(turns: &Turns) -> Self {
        let state = Rc::new(TurnState::new());
        Self { outer: turns.set_innermost(Some(Rc::clone(&state))), state }
    }
}

impl Drop for Nested {
    #[cold]
    fn drop(&mut self) {
        with_turns(|turns| turns.set_innermost(self.outer.take()));
    }
}

#[inline(always)]
fn with_turns<R>(f: impl FnOnce(&Turns) -> R) -> R {
    // Unlike `with`, this is inlined whatever the size of `f`.
    TURNS.try_with(|turns| f(turns)).expect("it has no destructor")
}

#[inline(always)]
fn stack_position() -> usize {
    let here = 0u8;
    (&raw const here).addr()
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use std::panic::{Location, resume_unwind};

    use super::*;
    use crate::cause::{Interruption, Origin};
    use crate::support::unwind;

    fn turn<R>(f: impl FnOnce(&TurnState) -> R) -> R {
        TurnState::enter(&mut FiberState { record: None, cold: None }, |state| {
            let _running = state.record.borrow();
            f(state)
        })
    }

    fn enter_regions(state: &TurnState) {
        let why = Interruption::new(Origin::Timeout, Location::caller());
        state.stop.set(Some(Stop::new(why, 1, None)));
        state.scope.replace(ScopeSlot::Unused);
        state.deadline.set(1);
    }

    #[test]
    fn what_a_panic_leaves_behind_does_not_reach_the_next_fiber() {
        turn(enter_regions);
        assert!(turn(TurnState::is_blank));

        let unwinding = |state: &TurnState| {
            state.level.set(1);
            resume_unwind(Box::new(()))
        };
        assert!(unwind::catch::<()>(|| turn(unwinding)).is_err());
        assert!(turn(TurnState::is_blank));
    }

    #[test]
    fn a_turn_inside_another_has_a_state_of_its_own() {
        turn(|outer| {
            enter_regions(outer);
            turn(|middle| {
                assert!(TurnState::with_innermost(TurnState::is_blank));
                middle.level.set(2);
                assert!(turn(TurnState::is_blank));
                assert_eq!(TurnState::with_innermost(|state| state.level.get()), 2);
            });
            assert_eq!(TurnState::with_innermost(|state| state.deadline.get()), 1);
        });
    }
}
