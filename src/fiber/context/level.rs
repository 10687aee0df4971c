//! Where the running code stands among the blocks, timeouts and awaited effects of its fiber.
//!
//! Each of those is a *level*. Whoever polls the code of a level takes a [`LevelGuard`] and then changes
//! what it needs to. The guard puts everything back, even after a panic.

use std::cell::Cell;
use std::task::Waker;

use super::{Mask, Request};

/// What the innermost level shows to the code inside it.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Level {
    /// How many levels are open. The fiber itself is at zero.
    pub(crate) depth: Cell<u32>,
    pub(crate) mask: Cell<Mask>,
    /// The innermost request to stop that comes from inside the fiber.
    pub(super) request: Cell<Option<Request>>,
    /// The waker of the block whose own code is running. In an instruction there is none.
    pub(crate) block_waker: Cell<WakerMark>,
}

/// Stands for a waker in one word.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct WakerMark(usize);

impl WakerMark {
    pub(crate) const NONE: Self = Self(0);

    #[inline]
    pub(crate) fn of(waker: &Waker) -> Self {
        Self(waker.data().addr() | 1)
    }
}

/// Goes back to the level that was innermost when it was made.
#[must_use]
pub(crate) struct LevelGuard<'a> {
    level: &'a Level,
    outer: (u32, Mask, WakerMark),
    /// Present if it has shown a request. That is rare, and a request is large.
    outer_request: Option<Option<Request>>,
}

impl LevelGuard<'_> {
    pub(super) fn set_request(&mut self, request: Option<Request>) {
        let outer = self.level.request.replace(request);
        self.outer_request.get_or_insert(outer);
    }
}

impl Drop for LevelGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let (depth, mask, block_waker) = self.outer;
        self.level.depth.set(depth);
        self.level.mask.set(mask);
        self.level.block_waker.set(block_waker);
        if let Some(request) = self.outer_request {
            self.level.request.set(request);
        }
    }
}

impl Level {
    pub(super) const fn outermost() -> Self {
        Self {
            depth: Cell::new(0),
            mask: Cell::new(Mask::NONE),
            request: Cell::new(None),
            block_waker: Cell::new(WakerMark::NONE),
        }
    }

    /// Lets the caller change the level until the guard is dropped.
    #[inline]
    pub(crate) fn guard(&self) -> LevelGuard<'_> {
        let outer = (self.depth.get(), self.mask.get(), self.block_waker.get());
        LevelGuard { level: self, outer, outer_request: None }
    }

    /// Goes one level further in.
    #[inline]
    pub(crate) fn descend(&self) -> LevelGuard<'_> {
        let guard = self.guard();
        self.depth.set(self.depth.get() + 1);
        guard
    }

    /// A copy, for polling code later as if from here.
    pub(crate) fn save(&self) -> Self {
        Self { block_waker: Cell::new(WakerMark::NONE), ..self.clone() }
    }

    /// Goes to a level that was [saved](Self::save).
    pub(crate) fn go_to(&self, saved: &Self) -> LevelGuard<'_> {
        let mut guard = self.guard();
        self.depth.set(saved.depth.get());
        self.mask.set(saved.mask.get());
        guard.set_request(saved.request.get());
        guard
    }

    #[inline]
    pub(crate) fn is_in_block(&self) -> bool {
        self.block_waker.get() != WakerMark::NONE
    }

    /// Whether `waker` is other than that of the innermost block, as it is inside a `FuturesUnordered`.
    #[inline]
    pub(crate) fn is_foreign(&self, waker: &Waker) -> bool {
        WakerMark::of(waker) != self.block_waker.get()
    }
}
