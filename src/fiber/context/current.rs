//! The running fiber, as the code inside it sees it.
//!
//! Requests to stop nest. The fiber's own is at depth 0, and each timeout and each awaited effect adds
//! a level. A mask sets a floor just above the current depth: requests below the floor are hidden,
//! and regions opened later lie above it. That is why a timeout works inside a finalizer.

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::locals::Locals;
use crate::cause::{Interruption, Origin};
use crate::fiber::bridge::{Awaits, Hoisted, Stall};
use crate::fiber::tree::{Cleanups, ErasedExit, Record};
use crate::support::site::Site;
use crate::support::span::{self, Span};
use crate::time::{NEVER, Ticks, ticks_now};
use crate::turn;

scoped_tls::scoped_thread_local!(static CURRENT: Current);

/// Names a scope within its fiber.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ScopeKey(pub(crate) u64);

impl ScopeKey {
    /// The scope that the fiber itself is.
    pub(crate) const FIBER: Self = Self(0);
}

/// The regions that one machine is inside. An awaited effect starts from a copy of its block's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Strand {
    pub(crate) depth: u32,
    pub(crate) floor: u32,
    pub(crate) scope: ScopeKey,
    /// The innermost override of a ref or a service.
    pub(crate) overrides: Option<u32>,
}

impl Strand {
    pub(crate) fn deeper(self) -> Self {
        Self { depth: self.depth + 1, ..self }
    }

    pub(crate) fn shallower(self) -> Self {
        Self { depth: self.depth - 1, ..self }
    }
}

/// The state that only some fibers need, kept out of line.
#[derive(Default)]
pub(crate) struct ColdLocal {
    pub(crate) locals: Locals,
    pub(crate) last_scope: u64,
    /// How many scopes other than the fiber's own have had something forked into them.
    pub(crate) inhabited_scopes: usize,
    /// The names in force, oldest first, each with the number of its region.
    pub(crate) names: Vec<(u64, &'static str)>,
    pub(crate) hoisted: Hoisted,
    /// Lasts for one turn.
    pub(crate) stall: Option<Stall>,
    /// The dropped effects that are still cleaning up.
    pub(crate) orphans: Option<Arc<Cleanups>>,
    /// The fiber's exit, while it waits for its children.
    pub(crate) exit: Option<Box<dyn ErasedExit>>,
    span: Option<Span>,
}

impl ColdLocal {
    /// What a new fiber gets from the one that forks it, and from the current span.
    #[inline]
    pub(crate) fn inherit(parent: Option<&Current>) -> Option<Box<Self>> {
        let (parent, span) =
            (parent.filter(|parent| parent.cold.borrow().is_some()), span::current());
        if parent.is_none() && span.is_none() { None } else { Self::copy_from(parent, span) }
    }

    fn copy_from(parent: Option<&Current>, span: Option<Span>) -> Option<Box<Self>> {
        let locals = parent.and_then(|parent| parent.cold().locals.for_child(parent.strand.get()));
        (locals.is_some() || span.is_some())
            .then(|| Box::new(Self { locals: locals.unwrap_or_default(), span, ..Self::default() }))
    }
}

/// One fiber for the length of one turn. It lives on the native stack.
pub(crate) struct Current {
    pub(crate) record: Arc<Record>,
    pub(crate) cold: RefCell<Option<Box<ColdLocal>>>,
    pub(crate) strand: Cell<Strand>,
    /// The deepest request to stop from inside the fiber: a timeout, or a dropped await.
    pub(crate) stop: Cell<Option<Interruption>>,
    /// When work that never waits must yield, so that an enclosing timeout can expire.
    pub(crate) deadline: Cell<Ticks>,
    pub(crate) just_read_clock: Cell<bool>,
    pub(crate) stopped_at: Cell<u32>,
    /// Whether the innermost effect that parked in this turn was masked.
    pub(crate) parked_masked: Cell<Option<bool>>,
    /// Whether user code in an async block is running, as opposed to an instruction.
    pub(crate) in_block: Cell<bool>,
    /// Whether the running code is the cleanup of an effect that its block dropped.
    pub(crate) in_orphan: Cell<bool>,
    /// Blocks on the native stack.
    pub(crate) nesting: Cell<u32>,
    /// Where the effect was awaited that took the nesting past the depth at which hoisting begins.
    pub(crate) deep_await: Cell<Option<Site>>,
    /// The innermost block's suspended effects, lent for the length of its poll.
    pub(crate) awaits: RefCell<Option<Box<Awaits>>>,
    /// The address in the innermost block's waker.
    pub(crate) block_waker: Cell<usize>,
}

impl Current {
    #[inline]
    pub(crate) fn new(record: Arc<Record>, cold: Option<Box<ColdLocal>>) -> Self {
        Self {
            record,
            cold: RefCell::new(cold),
            strand: Cell::default(),
            stop: Cell::new(None),
            deadline: Cell::new(NEVER),
            just_read_clock: Cell::new(false),
            stopped_at: Cell::new(u32::MAX),
            parked_masked: Cell::new(None),
            in_block: Cell::new(false),
            in_orphan: Cell::new(false),
            nesting: Cell::new(0),
            deep_await: Cell::new(None),
            awaits: RefCell::new(None),
            block_waker: Cell::new(0),
        }
    }

    /// Puts what outlasts the turn back into the empty places that it came from.
    #[inline]
    pub(crate) fn leave(self, record: &mut Option<Arc<Record>>, cold: &mut Option<Box<ColdLocal>>) {
        // All three are `None`, and forgetting them spares a call to each destructor.
        std::mem::forget(record.replace(self.record));
        std::mem::forget(std::mem::replace(cold, self.cold.into_inner()));
        std::mem::forget(self.awaits);
    }

    #[inline]
    pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
        CURRENT.set(self, f)
    }

    /// Calls `f` with the fiber that is running on this thread, if any.
    #[inline]
    pub(crate) fn with<R>(f: impl FnOnce(Option<&Self>) -> R) -> R {
        if turn::current_fiber() == 0 { f(None) } else { CURRENT.with(|fiber| f(Some(fiber))) }
    }

    /// No user code, not even a destructor, may run while this is borrowed.
    pub(crate) fn cold(&self) -> RefMut<'_, ColdLocal> {
        RefMut::map(self.cold.borrow_mut(), |cold| &mut **cold.get_or_insert_default())
    }

    /// Enters the span that was current where the fiber was forked, until the result is dropped.
    pub(crate) fn enter_span(&self) -> impl Sized + use<> {
        let span = self.cold.borrow().as_ref().and_then(|cold| cold.span.clone());
        span.map(span::enter)
    }

    /// Whether anything has asked the running code to stop, masked or not.
    #[inline]
    pub(crate) fn is_stop_requested(&self) -> bool {
        self.stop.get().is_some() || self.record.is_interrupted()
    }

    /// The request to stop that no mask hides, if any.
    #[inline]
    pub(crate) fn interruption(&self) -> Option<Interruption> {
        self.is_stop_requested()
            .then(|| self.unmasked_requests())
            .and_then(|[own, inner]| own.or(inner))
    }

    /// Whether the running effect has been dropped, and no mask hides that.
    #[inline]
    pub(crate) fn is_unwanted(&self) -> bool {
        let is_drop = |why: &Interruption| why.origin() == Origin::Dropped;
        self.is_stop_requested() && self.unmasked_requests().iter().flatten().any(is_drop)
    }

    #[cold]
    fn unmasked_requests(&self) -> [Option<Interruption>; 2] {
        let floor = self.strand.get().floor;
        let own = if floor == 0 { self.record.interruption() } else { None };
        [own, self.stop.get().filter(|why| why.depth() >= floor)]
    }

    /// A point where interruption takes effect: the caller must act on the answer.
    #[inline]
    pub(crate) fn check(&self, site: Site) -> Option<Interruption> {
        if self.is_undisturbed() { None } else { self.check_carefully(site) }
    }

    fn check_carefully(&self, site: Site) -> Option<Interruption> {
        self.record.pass_checkpoint(site);
        self.interruption().inspect(|why| self.acknowledge(why))
    }

    pub(crate) fn acknowledge(&self, why: &Interruption) {
        self.stopped_at.set(self.stopped_at.get().min(why.depth()));
    }

    /// A [`check`](Self::check) before user work, which yields first if a timeout is overdue.
    #[inline]
    pub(crate) fn admit(&self, site: Site, cx: &mut Context<'_>) -> Poll<Result<(), Interruption>> {
        if self.is_undisturbed() && self.deadline.get() == NEVER {
            return Poll::Ready(Ok(()));
        }
        self.admit_carefully(site, cx)
    }

    /// Whether no check can find anything, and nobody needs to hear of one.
    #[inline]
    pub(crate) fn is_undisturbed(&self) -> bool {
        self.stop.get().is_none() && self.record.is_undisturbed()
    }

    fn admit_carefully(&self, site: Site, cx: &mut Context<'_>) -> Poll<Result<(), Interruption>> {
        if let Some(why) = self.check(site) {
            return Poll::Ready(Err(why));
        }
        if self.deadline.get() != NEVER
            && !self.just_read_clock.take()
            && ticks_now() >= self.deadline.get()
        {
            // The timeout's machine may be further out. It looks at the clock when it parks.
            self.deadline.set(NEVER);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    pub(crate) fn note_parked(&self) {
        if self.parked_masked.get().is_none() {
            self.parked_masked.set(Some(self.strand.get().floor > 0));
        }
    }
}
