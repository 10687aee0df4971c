//! The running fiber, for the length of one turn.
//!
//! Masks, scopes and overrides belong to the effect that entered them. That effect shows them here while it
//! is polled, and takes them back afterwards. Nothing that an effect has entered stays with the fiber, so a
//! half-polled effect can move to another.

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use super::{ColdLocal, DropFlag, Level, Mask, Overrides, ScopeSlot, WakerMark};
use crate::fiber::tree::{CleanupGuard, Record};
use crate::support::overwrite::overwrite;
use crate::time::{NEVER, Ticks};
use crate::turn;

thread_local! {
    // A turn moves its fiber in and out. Building a context for each turn, behind a scoped thread-local,
    // made a yield a quarter dearer. Without a destructor this is quicker to reach, and always there.
    static OUTERMOST: ManuallyDrop<FiberContext> = const { ManuallyDrop::new(FiberContext::new()) };
}

/// What a fiber keeps between turns, besides its body.
pub(crate) struct FiberState {
    /// `None` during a turn, and once the fiber has ended.
    pub(crate) record: Option<Arc<Record>>,
    pub(crate) cold: Option<Box<ColdLocal>>,
}

/// The running fiber, as the code inside it sees it.
pub(crate) struct Current<'a> {
    pub(crate) record: &'a Arc<Record>,
    context: &'a FiberContext,
}

/// What changes as a fiber runs. The code that changes it puts it back, so a turn need not set it up.
pub(crate) struct FiberContext {
    /// Borrowed for the whole turn.
    record: RefCell<Option<Arc<Record>>>,
    pub(crate) cold: RefCell<Option<Box<ColdLocal>>>,
    level: Level,
    /// The depth at which the drop of the whole fiber counts.
    pub(super) drop_depth: Cell<u32>,
    /// When work that never waits must yield, so that an enclosing timeout can expire.
    pub(crate) deadline: Cell<Ticks>,
    pub(super) just_read_clock: Cell<bool>,
    /// Whether the innermost effect that parked in this turn was masked.
    pub(crate) parked_masked: Cell<Option<bool>>,
    /// The waker of the innermost effect, or of the fiber. Whatever is polled with it is sure to be polled
    /// again when a request to stop comes.
    pub(crate) effect_waker: Cell<WakerMark>,
    /// Where the native stack was when the turn began.
    stack_base: Cell<usize>,

    // The innermost effect or block lends these for the length of its poll.
    pub(crate) scope: RefCell<ScopeSlot>,
    pub(crate) overrides: RefCell<Overrides>,
    pub(super) drop_flag: RefCell<DropFlag>,
    pub(crate) block: RefCell<BlockSlot>,
    /// The cleanup of the dropped effect that is being polled, if one is.
    pub(super) orphan: RefCell<Option<Arc<CleanupGuard>>>,

    /// In the outermost context: that of the innermost fiber which is being polled inside its turn.
    innermost: RefCell<Option<Rc<FiberContext>>>,
}

/// What the innermost block lends to the code inside it.
#[derive(Default)]
pub(crate) struct BlockSlot {
    /// Its `Awaits`, a type that only the bridge can name.
    pub(crate) awaits: Option<Box<dyn Any>>,
    /// The `MaskGuard`s that are alive in it, and while there are any, the mask from before.
    pub(crate) guards: i16,
    pub(crate) unguarded: Mask,
}

impl Deref for Current<'_> {
    type Target = FiberContext;

    #[inline(always)]
    fn deref(&self) -> &FiberContext {
        self.context
    }
}

impl Deref for FiberContext {
    type Target = Level;

    #[inline(always)]
    fn deref(&self) -> &Level {
        &self.level
    }
}

impl FiberContext {
    const fn new() -> Self {
        Self {
            record: RefCell::new(None),
            cold: RefCell::new(None),
            level: Level::outermost(),
            drop_depth: Cell::new(0),
            deadline: Cell::new(NEVER),
            just_read_clock: Cell::new(false),
            parked_masked: Cell::new(None),
            effect_waker: Cell::new(WakerMark::NONE),
            stack_base: Cell::new(0),
            scope: RefCell::new(ScopeSlot::Fiber),
            overrides: RefCell::new(Overrides::NONE),
            drop_flag: RefCell::new(DropFlag::InRecord),
            block: RefCell::new(BlockSlot { awaits: None, guards: 0, unguarded: Mask::NONE }),
            orphan: RefCell::new(None),
            innermost: RefCell::new(None),
        }
    }

    #[inline(always)]
    fn with_outermost<R>(f: impl FnOnce(&Self) -> R) -> R {
        // Unlike `with`, this is inlined whatever the size of `f`.
        OUTERMOST.try_with(|context| f(context)).expect("it has no destructor")
    }

    #[inline(always)]
    fn lend<R>(&self, f: impl FnOnce(&Current) -> R) -> R {
        let record = self.record.borrow();
        let record = record.as_ref().expect("a fiber is not polled after it has ended");
        f(&Current { record, context: self })
    }

    #[inline(always)]
    fn end_turn(&self, state: &mut FiberState) {
        turn::end();
        overwrite(&mut state.record, self.record.take(), Option::is_none);
        if self.has_cold() {
            self.swap_cold(state);
        }
        self.just_read_clock.set(false);
        self.parked_masked.set(None);
        self.deadline.set(NEVER);
        // The turn may have caught a waker's panic and gone on.
        if !matches!(*self.scope.borrow_mut(), ScopeSlot::Fiber) {
            self.forget_loans();
        }
    }

    #[cold]
    fn end_unwinding_turn(&self, state: &mut FiberState) {
        self.end_turn(state);
        self.forget_loans();
    }

    #[inline(always)]
    pub(crate) fn has_cold(&self) -> bool {
        self.cold.borrow_mut().is_some()
    }

    #[inline(never)]
    fn swap_cold(&self, state: &mut FiberState) {
        std::mem::swap(&mut *self.cold.borrow_mut(), &mut state.cold);
    }

    /// A waker's panic has skipped the code that takes back what was lent.
    #[cold]
    fn forget_loans(&self) {
        // Whose these are is no longer known, and a destructor could panic again.
        let regions = (self.scope.take(), self.overrides.take(), self.drop_flag.take());
        std::mem::forget((regions, self.block.take(), self.orphan.take()));
    }
}

/// One turn. When it ends, even by unwinding, the fiber has its state back and the next finds nothing of it.
struct TurnGuard<'a> {
    context: &'a FiberContext,
    state: &'a mut FiberState,
}

impl<'a> TurnGuard<'a> {
    #[inline(always)]
    fn begin(context: &'a FiberContext, state: &'a mut FiberState, waker: &Waker) -> Self {
        let record = state.record.take();
        overwrite(&mut *context.record.borrow_mut(), record, Option::is_none);
        if state.cold.is_some() {
            context.swap_cold(state);
        }
        context.effect_waker.set(WakerMark::of(waker));
        context.stack_base.set(stack_position());
        Self { context, state }
    }

    /// Ends a turn that has not unwound.
    #[inline(always)]
    fn end(self) {
        let mut this = ManuallyDrop::new(self);
        this.context.end_turn(this.state);
    }
}

impl Drop for TurnGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.context.end_unwinding_turn(self.state);
    }
}

/// The context of a turn inside another, which is the innermost until this is dropped.
struct InnerContext {
    context: Rc<FiberContext>,
    outer: Option<Rc<FiberContext>>,
}

impl InnerContext {
    #[cold]
    fn new(outermost: &FiberContext) -> Self {
        let context = Rc::new(FiberContext::new());
        Self { outer: outermost.innermost.replace(Some(Rc::clone(&context))), context }
    }
}

impl Drop for InnerContext {
    #[cold]
    fn drop(&mut self) {
        FiberContext::with_outermost(|outermost| outermost.innermost.replace(self.outer.take()));
    }
}

impl Current<'_> {
    /// Runs `f` as one turn of the fiber that has `state`, which is being polled with `waker`.
    #[inline(always)]
    pub(crate) fn enter<R>(
        state: &mut FiberState,
        waker: &Waker,
        f: impl FnOnce(&Current) -> R,
    ) -> R {
        FiberContext::with_outermost(
            #[inline(always)]
            |outermost| {
                let is_taken = outermost.record.try_borrow_mut().is_err();
                let inner = is_taken.then(|| InnerContext::new(outermost));
                let context = inner.as_ref().map_or(outermost, |inner| &inner.context);
                let guard = TurnGuard::begin(context, state, waker);
                let result = context.lend(
                    #[inline(always)]
                    |fiber| {
                        turn::begin(fiber.record.id.raw(), fiber.record.is_droppable());
                        f(fiber)
                    },
                );
                guard.end();
                result
            },
        )
    }

    /// Calls `f` with the fiber that is running on this thread, if any.
    #[inline]
    pub(crate) fn with<R>(f: impl FnOnce(Option<&Current>) -> R) -> R {
        if turn::current_fiber() == 0 {
            return f(None);
        }
        FiberContext::with_outermost(|outermost| {
            let inner = outermost.innermost.borrow_mut().clone();
            inner.as_deref().unwrap_or(outermost).lend(|fiber| f(Some(fiber)))
        })
    }

    /// Calls `f` with the running fiber, if the caller is in one of its blocks. A closure such as that of
    /// `map` is in a fiber and in no block.
    #[inline]
    pub(crate) fn with_block<R>(f: impl FnOnce(Option<&Current>) -> R) -> R {
        Self::with(|fiber| f(fiber.filter(|fiber| fiber.is_in_block())))
    }

    /// No user code, not even a destructor, may run while this is borrowed.
    pub(crate) fn cold(&self) -> RefMut<'_, ColdLocal> {
        RefMut::map(self.cold.borrow_mut(), |cold| &mut **cold.get_or_insert_default())
    }

    /// The bytes of native stack that this turn has used so far.
    #[inline]
    pub(crate) fn stack_used(&self) -> usize {
        self.stack_base.get().abs_diff(stack_position())
    }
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
    use crate::fiber::tree::ambient;
    use crate::support::unwind;

    fn turn<R>(f: impl FnOnce(&Current) -> R) -> R {
        let record = Record::new(ambient::roots().local(), Location::caller(), 0, None);
        let mut state = FiberState { record: Some(record), cold: None };
        turn::with_allowance(1, || Current::enter(&mut state, Waker::noop(), f))
    }

    fn depth() -> Option<u32> {
        Current::with(|fiber| fiber.map(|fiber| fiber.depth.get()))
    }

    #[test]
    fn what_a_panic_leaves_behind_does_not_reach_the_next_fiber() {
        let unwinding = |fiber: &Current| {
            let _level = fiber.descend();
            fiber.scope.replace(ScopeSlot::Unused);
            resume_unwind(Box::new(()))
        };
        assert!(unwind::catch::<()>(|| turn(unwinding)).is_err());
        assert_eq!((depth(), turn(|_| depth())), (None, Some(0)));
        assert!(turn(|fiber| matches!(*fiber.scope.borrow(), ScopeSlot::Fiber)));
    }

    #[test]
    fn a_turn_inside_another_has_a_state_of_its_own() {
        turn(|outer| {
            let _level = outer.descend();
            assert_eq!((turn(|_| depth()), depth()), (Some(0), Some(1)));
        });
    }
}
