//! The state that only some fibers need.

use std::pin::Pin;
use std::sync::Arc;

use futures_util::stream::FuturesUnordered;

use super::locals::Locals;
use super::stall::Stall;
use super::{Current, Link};
use crate::fiber::tree::{Cleanups, ErasedExit};
use crate::support::span::{self, Span};

type TopLevel = Pin<Box<dyn Future<Output = ()> + Send>>;

/// It is kept out of line, and only the thread that polls the fiber touches it.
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
    /// The span that was current where the fiber was forked.
    pub(crate) span: Option<Span>,
}

impl ColdLocal {
    /// What a new fiber gets from the one that forks it, and from the current span.
    #[inline]
    pub(crate) fn inherit(parent: Option<&Current>) -> Option<Box<Self>> {
        let (parent, span) = (parent.filter(|parent| parent.may_have_locals()), span::current());
        if parent.is_none() && span.is_none() { None } else { Self::copy_from(parent, span) }
    }

    /// Replaces what the fiber has inherited, and keeps what it has set.
    #[cfg(feature = "tower")]
    pub(crate) fn inherit_again(&mut self, inherited: Option<Box<Self>>) {
        let Self { locals, span, .. } = *inherited.unwrap_or_default();
        (self.locals.inherited, self.span) = (locals.inherited, span);
    }

    fn copy_from(parent: Option<&Current>, span: Option<Span>) -> Option<Box<Self>> {
        let locals = parent.and_then(|fiber| fiber.locals_for_child());
        (locals.is_some() || span.is_some())
            .then(|| Box::new(Self { locals: locals.unwrap_or_default(), span, ..Self::default() }))
    }
}
