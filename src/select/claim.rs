//! The one decision of a waiting select.
//!
//! A select leaves a clone of its claim with each channel that it waits on. Whoever completes one
//! of its branches, the select itself or a peer, takes the claim first, and does so under the lock
//! that guards the branch. So a select that finds its claim gone has a result waiting in a branch.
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
pub(crate) struct Claim(Arc<Mutex<bool>>);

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
        let Some(taken) = Arc::get_mut(&mut self.0) else { return };
        *taken.get_mut() = false;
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

    fn take_alone(&self) -> bool {
        !std::mem::replace(&mut *self.0.lock(), true)
    }

    fn take_with(&self, theirs: &Self) -> Pairing {
        let (mut our_taken, mut their_taken);
        match Arc::as_ptr(&self.0).cmp(&Arc::as_ptr(&theirs.0)) {
            std::cmp::Ordering::Equal => return Pairing::SameSelect,
            std::cmp::Ordering::Less => (our_taken, their_taken) = (self.0.lock(), theirs.0.lock()),
            std::cmp::Ordering::Greater => {
                (their_taken, our_taken) = (theirs.0.lock(), self.0.lock());
            }
        }
        if *our_taken {
            Pairing::OursGone
        } else if *their_taken {
            Pairing::TheirsGone
        } else {
            (*our_taken, *their_taken) = (true, true);
            Pairing::Made
        }
    }
}
