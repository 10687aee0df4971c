//! One fiber for the length of one turn.
//!
//! Masks, scopes and overrides belong to the effect that entered them, which shows them here while it
//! is polled and takes them back afterwards. Nothing that an effect has entered stays with the fiber,
//! so a half-polled effect can move to another.

use std::cell::RefMut;
use std::ops::Deref;
use std::sync::Arc;
use std::task::Waker;

use super::ColdLocal;
use super::turn_state::{FiberState, TurnState};
use crate::fiber::tree::Record;
use crate::turn;

/// The running fiber.
pub(crate) struct Current<'a> {
    pub(crate) record: &'a Arc<Record>,
    state: &'a TurnState,
}

impl Deref for Current<'_> {
    type Target = TurnState;

    #[inline(always)]
    fn deref(&self) -> &TurnState {
        self.state
    }
}

impl Current<'_> {
    /// Runs `f` with `fiber` as the running one.
    #[inline(always)]
    pub(crate) fn enter<R>(fiber: &mut FiberState, f: impl FnOnce(&Current) -> R) -> R {
        TurnState::enter(
            fiber,
            #[inline(always)]
            |state| Current::of(state, f),
        )
    }

    /// Calls `f` with the fiber that is running on this thread, if any.
    #[inline]
    pub(crate) fn with<R>(f: impl FnOnce(Option<&Current>) -> R) -> R {
        if turn::current_fiber() == 0 {
            return f(None);
        }
        TurnState::with_innermost(|state| Current::of(state, |fiber| f(Some(fiber))))
    }

    #[inline(always)]
    fn of<R>(state: &TurnState, f: impl FnOnce(&Current) -> R) -> R {
        let record = state.record.borrow();
        let record = record.as_ref().expect("a fiber is not polled after it has ended");
        f(&Current { record, state })
    }

    /// Whether `waker` is that of the innermost block of the running fiber.
    #[inline]
    pub(crate) fn is_own_waker(waker: &Waker) -> bool {
        TurnState::peek(|state| state.block_waker.get() == Self::mark_of(waker))
    }

    /// Says whether the running fiber, of which there must be one, has a lone wait. Returns what it said before.
    #[inline]
    pub(crate) fn set_lone_wait(has_one: bool) -> bool {
        TurnState::peek(|state| Current::of(state, |fiber| fiber.record.set_lone_wait(has_one)))
    }

    #[inline(always)]
    pub(crate) fn has_cold(&self) -> bool {
        self.cold.borrow_mut().is_some()
    }

    /// No user code, not even a destructor, may run while this is borrowed.
    pub(crate) fn cold(&self) -> RefMut<'_, ColdLocal> {
        RefMut::map(self.cold.borrow_mut(), |cold| &mut **cold.get_or_insert_default())
    }

    /// Whether `waker` is other than that of the innermost block.
    #[inline]
    pub(crate) fn is_foreign(&self, waker: &Waker) -> bool {
        Self::mark_of(waker) != self.block_waker.get()
    }

    /// How `block_waker` stands for `waker`. It is never zero.
    #[inline]
    pub(crate) fn mark_of(waker: &Waker) -> usize {
        waker.data().addr() | 1
    }

    #[inline]
    pub(crate) fn is_in_block(&self) -> bool {
        self.block_waker.get() != 0
    }
}
