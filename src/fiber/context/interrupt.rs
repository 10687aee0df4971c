//! Where interruption takes effect: requests, masks and checkpoints.
//!
//! **Requests** nest. The fiber's own is at level 0, and each block, timeout and awaited effect adds a
//! level, at which it can make a request of its own. Only the deepest is kept, as a mask that hides it
//! hides the others too.
//!
//! A **mask** hides the levels that are open when it begins, and none that opens later. That is why a
//! timeout works inside a finalizer.
//!
//! A **checkpoint** is a call of [`check`](Current::check) or [`admit`](Current::admit). There is one
//! at each wait and before each step that runs user work, and nowhere else does a request take effect.
//!
//! A request that comes from a drop is stronger than the others: nobody will take a result, so unmasked
//! code must not even take what is ready. See [`Waiter`](super::Waiter).

use std::cell::Cell;
use std::task::{Context, Poll};

use super::Current;
use crate::cause::Interruption;
use crate::fiber::tree::Record;
use crate::support::site::Site;
use crate::time::{NEVER, ticks_now};
use crate::turn;

/// The requests to stop that come from inside the fiber.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stop {
    why: Interruption,
    level: u32,
    /// The deepest level whose effect has been dropped.
    dropped: Option<u32>,
}

impl Stop {
    /// A request at `level`, inside those of `outer`.
    pub(crate) fn new(why: Interruption, level: u32, outer: Option<Self>) -> Self {
        let own = why.is_drop().then_some(level);
        Self { why, level, dropped: own.or(outer.and_then(|outer| outer.dropped)) }
    }
}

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
    pub(crate) fn hides(self, level: u32) -> bool {
        level < self.depth()
    }

    /// Whether it hides the fiber's own interruption.
    #[inline]
    pub(crate) fn is_on(self) -> bool {
        self.hides(0)
    }
}

/// Where an effect is polled: its own level, and the mask of the code that polls it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) level: u32,
    pub(crate) mask: Mask,
}

/// A mask as an effect keeps it between polls, each of which may come from another [`Position`].
#[derive(Clone, Copy, Default)]
pub(crate) enum RelativeMask {
    #[default]
    Inherited,
    /// The effect's own, with its depth counted from the effect's level.
    Own(Mask),
    /// One from further out than the poller's, which a `Restore` brought back.
    Restored(Mask),
}

impl Position {
    #[inline]
    pub(crate) fn relative(self, mask: Mask) -> RelativeMask {
        if mask == self.mask {
            RelativeMask::Inherited
        } else if mask.hides(self.level) {
            RelativeMask::Own(mask.with_depth(mask.depth() - self.level))
        } else {
            RelativeMask::Restored(mask)
        }
    }

    #[inline]
    pub(crate) fn absolute(self, mask: RelativeMask) -> Mask {
        match mask {
            RelativeMask::Inherited => self.mask,
            RelativeMask::Own(mask) => mask.with_depth(mask.depth() + self.level),
            // After a move to a lower level, it must not come to hide the effect's own drop.
            RelativeMask::Restored(mask) => mask.with_depth(mask.depth().min(self.level)),
        }
    }
}

impl Current<'_> {
    /// Runs `f` with `why`, if there is one, as a request at the next level. `f` must not panic.
    #[inline]
    pub(crate) fn with_request<R>(&self, why: Option<Interruption>, f: impl FnOnce() -> R) -> R {
        let outer = why.map(|why| {
            turn::note_droppable();
            self.stop.replace(Some(Stop::new(why, self.level.get() + 1, self.stop.get())))
        });
        let result = f();
        if let Some(outer) = outer {
            self.stop.set(outer);
        }
        result
    }

    /// Hides every level that is open, and returns the mask to go back to.
    #[inline]
    pub(crate) fn begin_mask(&self, is_finalizer: bool) -> Mask {
        let is_finalizer = is_finalizer || self.mask.get().is_finalizer();
        self.mask.replace(Mask::new(self.level.get() + 1, is_finalizer))
    }

    /// The mask that results from restoring `saved`, which this fiber or another had.
    pub(crate) fn restored(&self, saved: Mask, is_same_fiber: bool) -> Mask {
        let present = self.mask.get();
        if is_same_fiber {
            saved.with_depth(saved.depth().min(self.level.get() + 1))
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

    /// Whether anything has asked the running code to stop, masked or not.
    #[inline]
    pub(crate) fn is_stop_requested(&self) -> bool {
        self.stop.get().is_some() || self.record.is_interrupted()
    }

    /// Whether no checkpoint can find anything, and nobody needs to hear of one.
    #[inline]
    pub(crate) fn is_undisturbed(&self) -> bool {
        self.stop.get().is_none() && self.record.is_undisturbed()
    }

    /// The request to stop that no mask hides, if any.
    #[inline]
    pub(crate) fn interruption(&self) -> Option<Interruption> {
        if self.is_stop_requested() { self.unmasked_request() } else { None }
    }

    #[cold]
    fn unmasked_request(&self) -> Option<Interruption> {
        let mask = self.mask.get();
        let own = if mask.is_on() { None } else { self.record.interruption() };
        own.or(self.stop.get().filter(|stop| !mask.hides(stop.level)).map(|stop| stop.why))
    }

    /// Whether an effect around the running code has been dropped, and no mask hides that.
    ///
    /// In a branch of that effect, this is so a little before the interruption arrives.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        if !turn::is_droppable() {
            return false;
        }
        let inner = self.stop.get().and_then(|stop| stop.dropped);
        inner.is_some_and(|level| !self.mask.get().hides(level))
            || (self.record.is_revoked() && self.sees_revocation())
    }

    /// Whether a revocation of the whole fiber would reach the running code.
    #[inline]
    pub(crate) fn sees_revocation(&self) -> bool {
        !self.mask.get().hides(self.revocation_level.get())
    }

    /// Runs `f` so that the fiber's revocation reaches it through the present mask, as its interruption
    /// does not. Revoked work then stands still until the caller drops it.
    pub(crate) fn revocably<R>(&self, f: impl FnOnce() -> R) -> R {
        struct Reset<'a>(&'a Cell<u32>, u32);

        impl Drop for Reset<'_> {
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }

        let _reset = Reset(&self.revocation_level, self.revocation_level.replace(self.level.get()));
        f()
    }

    /// The checkpoint at a wait. The caller must act on the answer.
    #[inline]
    pub(crate) fn check(&self, site: Site) -> Option<Interruption> {
        if self.is_undisturbed() { None } else { self.check_carefully(site) }
    }

    fn check_carefully(&self, site: Site) -> Option<Interruption> {
        self.record.pass_checkpoint(site);
        self.interruption()
    }

    /// The checkpoint before user work. It yields first if a timeout is overdue.
    #[inline]
    pub(crate) fn admit(&self, site: Site, cx: &mut Context<'_>) -> Poll<Result<(), Interruption>> {
        if self.admits_all() {
            return Poll::Ready(Ok(()));
        }
        self.admit_carefully(site, cx)
    }

    /// Whether [`admit`](Self::admit) has nothing to look at.
    #[inline]
    pub(crate) fn admits_all(&self) -> bool {
        self.is_undisturbed() && self.deadline.get() == NEVER
    }

    fn admit_carefully(&self, site: Site, cx: &mut Context<'_>) -> Poll<Result<(), Interruption>> {
        if let Some(why) = self.check(site) {
            return Poll::Ready(Err(why));
        }
        if self.is_revoked() {
            // The interruption is on its way, and will wake the fiber.
            return Poll::Pending;
        }
        if self.deadline.get() != NEVER
            && !self.just_read_clock.take()
            && ticks_now() >= self.deadline.get()
        {
            // The timeout may be further out. It looks at the clock when this `Pending` reaches it.
            self.deadline.set(NEVER);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    /// Tells dumps whether the wait that ends this turn is masked.
    #[inline]
    pub(crate) fn note_parked(&self) {
        if self.parked_masked.get().is_none() {
            self.parked_masked.set(Some(self.mask.get().is_on()));
        }
    }
}
