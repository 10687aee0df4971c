//! One fiber for the length of one turn.
//!
//! Masks, scopes and overrides belong to the effect that entered them, which shows them here while it
//! is polled and takes them back afterwards. Nothing that an effect has entered stays with the fiber,
//! so a half-polled effect can move to another.

use std::cell::{Cell, RefCell, RefMut};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;

use futures_util::stream::FuturesUnordered;

use super::locals::Locals;
use super::stall::Stall;
use super::{DropSignal, Link, Mask, Overrides, ScopeSlot, Stop};
use crate::fiber::tree::{CleanupGuard, Cleanups, ErasedExit, Record};
use crate::support::overwrite::overwrite;
use crate::support::span::{self, Span};
use crate::time::{NEVER, Ticks};
use crate::turn;

scoped_tls::scoped_thread_local!(static CURRENT: Current);

type TopLevel = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The state that only some fibers need, kept out of line.
#[derive(Default)]
pub(crate) struct ColdLocal {
    pub(crate) locals: Locals,
    /// Futures that the fiber polls at the end of each turn, where the native stack is short.
    pub(crate) top_level: Option<FuturesUnordered<TopLevel>>,
    /// Lasts for one turn.
    pub(crate) stall: Option<Stall>,
    pub(super) has_reported_stall: bool,
    /// The effects that this fiber dropped and that are still cleaning up.
    pub(super) orphans: Option<Arc<Cleanups>>,
    /// The fiber's exit, while it waits for its children.
    pub(crate) exit: Option<Box<dyn ErasedExit>>,
    /// The link of the fiber's own scope.
    pub(crate) link: Option<Arc<Link>>,
    span: Option<Span>,
}

impl ColdLocal {
    /// What a new fiber gets from the one that forks it, and from the current span.
    #[inline]
    pub(crate) fn inherit(parent: Option<&Current>) -> Option<Box<Self>> {
        let (parent, span) = (parent.filter(|parent| parent.may_have_locals()), span::current());
        if parent.is_none() && span.is_none() { None } else { Self::copy_from(parent, span) }
    }

    fn copy_from(parent: Option<&Current>, span: Option<Span>) -> Option<Box<Self>> {
        let locals = parent.and_then(Current::locals_for_child);
        (locals.is_some() || span.is_some())
            .then(|| Box::new(Self { locals: locals.unwrap_or_default(), span, ..Self::default() }))
    }
}

/// The running fiber. It lives on the native stack.
pub(crate) struct Current {
    pub(crate) record: Arc<Record>,
    pub(crate) cold: RefCell<Option<Box<ColdLocal>>>,
    pub(crate) has_body_ended: Cell<bool>,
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
    /// The [mark](Self::mark_of) of the waker of the block whose own code is running. In an instruction, zero.
    pub(crate) block_waker: Cell<usize>,
    pub(crate) scope: RefCell<ScopeSlot>,
    pub(crate) overrides: RefCell<Overrides>,
    pub(crate) drop_signal: RefCell<DropSignal>,
    /// Set while an effect that this fiber has dropped is being polled.
    pub(super) orphan: RefCell<Option<Arc<CleanupGuard>>>,
}

impl Current {
    #[inline]
    pub(crate) fn new(record: Arc<Record>, cold: Option<Box<ColdLocal>>) -> Self {
        Self {
            record,
            cold: RefCell::new(cold),
            has_body_ended: Cell::new(false),
            level: Cell::new(0),
            mask: Cell::default(),
            stop: Cell::new(None),
            revocation_level: Cell::new(0),
            deadline: Cell::new(NEVER),
            just_read_clock: Cell::new(false),
            parked_masked: Cell::new(None),
            block_waker: Cell::new(0),
            scope: RefCell::default(),
            overrides: RefCell::default(),
            drop_signal: RefCell::default(),
            orphan: RefCell::default(),
        }
    }

    /// Puts what outlasts the turn back into the empty places that it came from.
    #[inline]
    pub(crate) fn leave(self, record: &mut Option<Arc<Record>>, cold: &mut Option<Box<ColdLocal>>) {
        overwrite(record, Some(self.record), Option::is_none);
        overwrite(cold, self.cold.into_inner(), Option::is_none);
        // All of these are empty, and forgetting them spares a call to each destructor.
        std::mem::forget((self.scope, self.overrides, self.drop_signal, self.orphan));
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

    /// The bytes of native stack that this turn has used so far.
    #[inline]
    pub(crate) fn stack_used(&self) -> usize {
        let here = 0u8;
        std::ptr::from_ref(self).addr().abs_diff((&raw const here).addr())
    }
}
