//! Has the running code been asked to stop, by whom, and may it act on that yet?
//!
//! **Who can ask.** Each [level](super::Level) has one place for a request to stop the code inside it:
//!
//! | level | its request is kept in | and is made by |
//! |---|---|---|
//! | the fiber | its `Record` | a handle, a scope, a combinator or a shutdown, from any thread |
//! | an awaited effect | its [`StopToken`] | a drop of the effect, or of one around it |
//! | a timeout or a scope | its effect's `Deadlines` | the clock, or the failure of a linked fiber |
//! | a block | its driver | the combinator that runs it, or a defect in something that it awaits |
//!
//! Each time that a level inside the fiber is polled, it [shows](Current::show_request) its request. Only the
//! innermost is kept, since a [mask](super::Mask) that hides that one hides the outer ones too.
//!
//! **When the code may act.** [`interruption`](Current::interruption) gives the request that no mask hides.
//! Code acts on it only at a *checkpoint*: [`check`](Current::check) at a wait, and
//! [`admit`](Current::admit) before user work. So a value that has been produced still reaches its
//! continuation, and [`LateStarts`] bounds how much new work such values can set off.
//!
//! **A drop asks for more.** Nobody will take the result, so the code must not even take an item or a lock
//! that is ready. We say that it is *revoked*. The drop cannot poll the code, which may be parked in a queue
//! on another thread. So each entry in a queue has a [`DropWatch`], which the queue reads under its own lock.
//! Whatever is sent after the drop has returned then finds the entry revoked.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};

use super::{Current, LevelGuard, Mask};
use crate::cause::Interruption;
use crate::fiber::tree::Record;
use crate::support::site::Site;
use crate::time::{NEVER, ticks_now};
use crate::turn;

/// A request to stop that a level inside the fiber has made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request {
    why: Interruption,
    depth: u32,
    /// The depth of the innermost level that has been dropped, which may be further out.
    dropped_at: Option<u32>,
}

impl Request {
    pub(super) fn new(why: Interruption, depth: u32, outer: Option<Self>) -> Self {
        let dropped_at = why.is_drop().then_some(depth).or(outer.and_then(|it| it.dropped_at));
        Self { why, depth, dropped_at }
    }
}

/// All the requests that the running code is under. When this changes, parked code must be polled again.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Requests {
    is_interrupted: bool,
    inner: Option<Request>,
}

impl Current<'_> {
    /// Shows `why` as the request of the level at `depth`, until `level` is dropped.
    pub(crate) fn show_request(&self, why: Interruption, depth: u32, level: &mut LevelGuard<'_>) {
        level.set_request(Some(Request::new(why, depth, self.request.get())));
        turn::note_droppable();
    }

    /// Shows `why`, if there is one, as the request of the level that the caller is about to poll.
    #[inline]
    pub(crate) fn with_request(&self, why: Option<Interruption>) -> Option<LevelGuard<'_>> {
        why.map(|why| {
            let mut level = self.guard();
            self.show_request(why, self.depth.get() + 1, &mut level);
            level
        })
    }

    pub(crate) fn requests(&self) -> Requests {
        Requests { is_interrupted: self.record.is_interrupted(), inner: self.request.get() }
    }

    /// Whether anything has asked the running code to stop, masked or not.
    #[inline]
    pub(crate) fn is_stop_requested(&self) -> bool {
        self.request.get().is_some() || self.record.is_interrupted()
    }

    /// Whether no checkpoint can find anything, and no checker needs to hear of one.
    #[inline]
    pub(crate) fn is_undisturbed(&self) -> bool {
        self.request.get().is_none() && self.record.is_undisturbed()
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
        own.or(self.request.get().filter(|inner| !mask.hides(inner.depth)).map(|inner| inner.why))
    }

    /// The checkpoint at a wait. The caller must act on the answer.
    #[inline]
    pub(crate) fn check(&self, site: Site) -> Option<Interruption> {
        if self.is_undisturbed() { None } else { self.check_disturbed(site) }
    }

    fn check_disturbed(&self, site: Site) -> Option<Interruption> {
        self.record.pass_checkpoint(site);
        self.interruption()
    }

    /// The checkpoint before user work. It yields first if a timeout is overdue.
    #[inline]
    pub(crate) fn admit(&self, site: Site, cx: &mut Context<'_>) -> Poll<Result<(), Interruption>> {
        if self.is_undisturbed() && self.deadline.get() == NEVER {
            return Poll::Ready(Ok(()));
        }
        self.admit_carefully(site, cx)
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

    /// Whether an effect around the running code has been dropped, and no mask hides that.
    ///
    /// In a branch of that effect, this is so a little before the interruption arrives.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        if !turn::is_droppable() {
            return false;
        }
        let inner = self.request.get().and_then(|inner| inner.dropped_at);
        inner.is_some_and(|depth| !self.mask.get().hides(depth))
            || (self.record.is_revoked() && self.sees_revocation())
    }

    /// Whether a revocation of the whole fiber would reach the running code.
    #[inline]
    pub(crate) fn sees_revocation(&self) -> bool {
        !self.mask.get().hides(self.drop_depth.get())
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

        let _reset = Reset(&self.drop_depth, self.drop_depth.replace(self.depth.get()));
        f()
    }
}

/// Counts the times that code has gone on to new work, and then waited, although it had been asked to stop.
///
/// Some of that must be allowed, so that a value can be given its finalizer. But a loop that only ever waits
/// inside its finalizers would never reach a checkpoint.
#[derive(Clone, Copy, Default)]
pub(crate) struct LateStarts(u32);

impl LateStarts {
    pub(crate) const USED_UP: Self = Self(u32::MAX);
    const FOR_EACH_WAIT: usize = 4;

    pub(crate) fn count(&mut self) {
        self.0 = self.0.saturating_add(1);
    }

    /// `waits` is how many things the code was waiting for when the request came.
    pub(crate) fn are_used_up(self, waits: usize) -> bool {
        self.0 as usize >= Self::FOR_EACH_WAIT * waits.max(1)
    }
}

/// What one effect knows of drops. A fiber's own effect leaves that to the fiber's record.
#[derive(Default)]
pub(crate) struct StopToken {
    /// A drop cannot be undone, so this follows the effect if it moves.
    dropped: Option<(Dropped, Interruption)>,
    flag: DropFlag,
}

/// Whose future was dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dropped {
    Outer,
    Itself,
}

/// Where the entries that an effect has in queues look for its drop.
#[derive(Default)]
pub(super) enum DropFlag {
    #[default]
    InRecord,
    /// The depth of the innermost level that has been dropped, or zero. The first entry makes it.
    InEffect(Option<Arc<AtomicU32>>),
}

impl StopToken {
    #[inline]
    pub(crate) fn of_awaited_effect() -> Self {
        Self { dropped: None, flag: DropFlag::InEffect(None) }
    }

    pub(crate) fn mark_dropped(&mut self, which: Dropped, why: Interruption) {
        if self.dropped.is_none_or(|(earlier, _)| earlier <= which) {
            self.dropped = Some((which, why));
        }
    }

    /// Tells the effect's entries in queues that the level at `depth` has been dropped.
    pub(crate) fn revoke_waits(&self, depth: u32) {
        if let DropFlag::InEffect(Some(flag)) = &self.flag {
            flag.fetch_max(depth, Ordering::Release);
        }
    }

    /// For an effect that has moved. The depth of an old drop means nothing to its new entries.
    pub(crate) fn note_move(&mut self) {
        if let DropFlag::InEffect(flag) = &mut self.flag {
            flag.take_if(|flag| flag.load(Ordering::Acquire) > 0);
        }
    }

    /// Makes the effect the innermost level, until `level` is dropped.
    #[inline]
    pub(crate) fn descend(&self, fiber: &Current, level: &mut LevelGuard<'_>) {
        if let DropFlag::InEffect(_) = self.flag {
            fiber.depth.set(fiber.depth.get() + 1);
            turn::note_droppable();
            // An outer effect shows its drop at its own depth, which a restored mask may hide. This one
            // takes that over only once it has moved out.
            if let Some((which, why)) = self.dropped
                && (which == Dropped::Itself || !fiber.is_revoked())
            {
                fiber.show_request(why, fiber.depth.get(), level);
            }
        }
    }

    /// Lends the flag to the fiber, or takes it back.
    #[inline]
    pub(crate) fn swap(&mut self, fiber: &Current) {
        std::mem::swap(&mut self.flag, &mut fiber.drop_flag.borrow_mut());
    }
}

/// Tells a queue whether the code that has an entry there has been revoked. By default it cannot be.
#[derive(Default)]
pub(crate) struct DropWatch {
    mask: Mask,
    effect: Option<Arc<AtomicU32>>,
    record: Option<Arc<Record>>,
    /// The loser of a borrowing race has no flag to watch. It is polled once more instead.
    was_polled_revoked: bool,
}

impl DropWatch {
    /// Watches the running code. Call it on joining a queue, and on each poll that stays in it.
    ///
    /// Gives the raw id of the running fiber, if that is a task of its own. Otherwise zero.
    #[inline]
    pub(crate) fn renew(&mut self) -> u64 {
        self.was_polled_revoked = false;
        if turn::is_droppable() {
            return self.renew_droppable();
        }
        self.clear();
        turn::current_fiber()
    }

    fn renew_droppable(&mut self) -> u64 {
        Current::with(|fiber| {
            let Some(fiber) = fiber else {
                self.clear();
                return 0;
            };
            let record = fiber.record;
            self.mask = fiber.mask.get();
            self.effect = match &mut *fiber.drop_flag.borrow_mut() {
                DropFlag::InRecord => None,
                DropFlag::InEffect(flag) => Some(Arc::clone(flag.get_or_insert_default())),
            };
            let is_watched = record.is_revocable() && fiber.sees_revocation();
            self.record = is_watched.then(|| Arc::clone(record));
            if record.is_awaited_in_place() { 0 } else { record.id.raw() }
        })
    }

    /// Lets go of the code that it watches.
    #[inline]
    pub(crate) fn clear(&mut self) {
        #[inline(never)]
        fn clear_now(watch: &mut DropWatch) {
            (watch.effect, watch.record) = (None, None);
        }
        if self.is_revocable() {
            clear_now(self);
        }
    }

    /// Records a poll of the entry by code that has been revoked.
    pub(crate) fn note_revoked_poll(&mut self) {
        self.was_polled_revoked = true;
    }

    #[inline]
    pub(crate) fn is_revocable(&self) -> bool {
        self.effect.is_some() || self.record.is_some()
    }

    /// Whether the entry must be given nothing.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        let dropped_at = self.effect.as_ref().map_or(0, |flag| flag.load(Ordering::Acquire));
        self.was_polled_revoked
            || (dropped_at > 0 && !self.mask.hides(dropped_at))
            || self.record.as_ref().is_some_and(|record| record.is_revoked())
    }

    /// [`is_revoked`](Self::is_revoked) for the running code. Call it under the queue's lock.
    #[inline]
    pub(crate) fn is_current_revoked() -> bool {
        turn::is_droppable() && Current::with(|fiber| fiber.is_some_and(|fiber| fiber.is_revoked()))
    }
}
