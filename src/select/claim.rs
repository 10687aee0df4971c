//! The one decision of a waiting select.
//!
//! A select leaves a clone of its claim with each channel that it waits on. Whoever completes one
//! of its branches, the select itself or a peer, takes the claim first, and does so under the lock
//! that guards the branch. So a select that finds its claim gone has a result waiting in a branch.
//! If that result is taken back, the claim is void, and the select starts again with a new one.
//!
//! Lock order: a source's lock, then claims by address. Nothing else runs under a claim's lock.

use std::cell::RefCell;
use std::sync::Arc;

use crate::support::shim::Mutex;

/// The most claims that a thread keeps for reuse. Loom's locks cannot outlive one run of a model.
const SPARE_LIMIT: usize = if cfg!(fibrant_loom) { 0 } else { 256 };

thread_local! {
    static SPARE: RefCell<Vec<Claim>> = const { RefCell::new(Vec::new()) };
}

/// The right to complete a select, which can be taken once.
#[derive(Clone, Debug)]
pub(crate) struct Claim(Arc<Mutex<State>>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    Taken,
    Void,
}

/// How an attempt to complete two operations together ended. Only `Made` took anything.
pub(crate) enum Pairing {
    Made,
    SameSelect,
    OursGone,
    TheirsGone,
}

impl Claim {
    pub(super) fn new() -> Self {
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop()).ok().flatten();
        spare.unwrap_or_else(|| Self(Arc::default()))
    }

    /// Keeps the allocation for this thread's next select, unless a source still refers to it.
    pub(super) fn recycle(mut self) {
        let Some(state) = Arc::get_mut(&mut self.0) else { return };
        *state.get_mut() = State::Open;
        // A thread that is exiting has no use for it.
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if (..SPARE_LIMIT).contains(&spare.len()) {
                spare.push(self);
            }
        });
    }

    /// Takes the claim of an operation. One outside any select has none, and always succeeds.
    #[inline]
    pub(crate) fn take(claim: Option<&Self>) -> bool {
        claim.is_none_or(Self::take_alone)
    }

    /// Takes the claims of two operations, both or neither.
    #[inline]
    pub(crate) fn pair(ours: Option<&Self>, theirs: Option<&Self>) -> Pairing {
        match (ours, theirs) {
            (Some(ours), Some(theirs)) => ours.take_with(theirs),
            (Some(ours), None) if !ours.take_alone() => Pairing::OursGone,
            (None, Some(theirs)) if !theirs.take_alone() => Pairing::TheirsGone,
            _ => Pairing::Made,
        }
    }

    /// Says that the branch for which the claim was taken has lost its result.
    ///
    /// It is not opened again: a branch that saw it taken has not asked to be woken.
    pub(crate) fn void(claim: Option<&Self>) {
        if let Some(claim) = claim {
            *claim.0.lock() = State::Void;
        }
    }

    pub(super) fn is_void(&self) -> bool {
        *self.0.lock() == State::Void
    }

    fn take_alone(&self) -> bool {
        let mut state = self.0.lock();
        let is_open = *state == State::Open;
        if is_open {
            *state = State::Taken;
        }
        is_open
    }

    fn take_with(&self, theirs: &Self) -> Pairing {
        let (mut our_state, mut their_state);
        match Arc::as_ptr(&self.0).cmp(&Arc::as_ptr(&theirs.0)) {
            std::cmp::Ordering::Equal => return Pairing::SameSelect,
            std::cmp::Ordering::Less => (our_state, their_state) = (self.0.lock(), theirs.0.lock()),
            std::cmp::Ordering::Greater => {
                (their_state, our_state) = (theirs.0.lock(), self.0.lock());
            }
        }
        if *our_state != State::Open {
            Pairing::OursGone
        } else if *their_state != State::Open {
            Pairing::TheirsGone
        } else {
            (*our_state, *their_state) = (State::Taken, State::Taken);
            Pairing::Made
        }
    }
}
