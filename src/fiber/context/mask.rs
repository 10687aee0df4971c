//! Masks, which hold requests to stop off.
//!
//! A mask hides the levels that are open when it begins, and none that opens later. That is why a timeout
//! works inside a finalizer.

use super::Current;
use crate::fiber::tree::Record;

/// Which requests the running code does not see. It is one word, as every poll copies it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mask(u32);

impl Mask {
    pub(crate) const NONE: Self = Self(0);

    #[inline]
    fn new(depth: u32, is_finalizer: bool) -> Self {
        Self(depth << 1 | u32::from(is_finalizer))
    }

    /// The number of levels that are hidden.
    #[inline]
    fn depth(self) -> u32 {
        self.0 >> 1
    }

    #[inline]
    fn with_depth(self, depth: u32) -> Self {
        Self::new(depth, self.is_finalizer())
    }

    /// Whether a finalizer is running. Masks inside it say so too.
    #[inline]
    fn is_finalizer(self) -> bool {
        self.0 & 1 != 0
    }

    #[inline]
    pub(crate) fn hides(self, depth: u32) -> bool {
        depth < self.depth()
    }

    /// Whether it hides the fiber's own interruption.
    #[inline]
    pub(crate) fn is_on(self) -> bool {
        self.hides(0)
    }
}

/// Where an effect is polled: its own depth, and the mask of the code that polls it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) depth: u32,
    pub(crate) mask: Mask,
}

/// A mask as an effect keeps it between polls, each of which may come from another [`Position`].
#[derive(Clone, Copy, Default)]
pub(crate) enum RelativeMask {
    #[default]
    Inherited,
    /// The effect's own, with its depth counted from the effect's.
    Own(Mask),
    /// One from further out than the poller's, which a `Restore` brought back.
    Restored(Mask),
}

impl Position {
    #[inline]
    pub(crate) fn relative(self, mask: Mask) -> RelativeMask {
        if mask == self.mask {
            RelativeMask::Inherited
        } else if mask.hides(self.depth) {
            RelativeMask::Own(mask.with_depth(mask.depth() - self.depth))
        } else {
            RelativeMask::Restored(mask)
        }
    }

    #[inline]
    pub(crate) fn absolute(self, mask: RelativeMask) -> Mask {
        match mask {
            RelativeMask::Inherited => self.mask,
            RelativeMask::Own(mask) => mask.with_depth(mask.depth() + self.depth),
            // After a move to a lesser depth, it must not come to hide the effect's own drop.
            RelativeMask::Restored(mask) => mask.with_depth(mask.depth().min(self.depth)),
        }
    }
}

impl Current<'_> {
    /// Hides every level that is open, and returns the mask to go back to.
    #[inline]
    pub(crate) fn begin_mask(&self, is_finalizer: bool) -> Mask {
        let is_finalizer = is_finalizer || self.mask.get().is_finalizer();
        self.mask.replace(Mask::new(self.depth.get() + 1, is_finalizer))
    }

    /// The mask that results from restoring `saved`, which this fiber or another had.
    pub(crate) fn restored(&self, saved: Mask, is_same_fiber: bool) -> Mask {
        let present = self.mask.get();
        if is_same_fiber {
            saved.with_depth(saved.depth().min(self.depth.get() + 1))
        } else if saved.is_on() || present.is_finalizer() {
            // Another fiber's levels mean nothing here, and it has no say over this one's cleanup.
            present
        } else {
            saved
        }
    }

    /// Whether the running code is a finalizer, or works for one.
    #[inline]
    pub(crate) fn is_finalizing(&self) -> bool {
        self.mask.get().is_finalizer() || self.record.is_finalizing()
    }

    /// Notes that the running code needs `daemon`, which then works for a finalizer if that code does.
    #[inline]
    pub(crate) fn rely_on(&self, daemon: &Record) {
        if self.is_finalizing() {
            daemon.mark_finalizing();
        }
    }

    /// Tells dumps whether the wait that ends this turn is masked.
    #[inline]
    pub(crate) fn note_parked(&self) {
        if self.parked_masked.get().is_none() {
            self.parked_masked.set(Some(self.mask.get().is_on()));
        }
    }
}
