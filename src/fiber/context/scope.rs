//! The innermost scope around the running code. It costs nothing until it is forked into or written in.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use super::locals::UndoLog;
use super::{Current, Link};
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::tree::{Nursery, Record};
use crate::support::shim::Mutex;
use crate::support::site::Site;

#[derive(Clone, Default)]
pub(crate) enum ScopeSlot {
    /// The scope that the fiber itself is.
    #[default]
    Fiber,
    Unused,
    Used(Arc<InnerScope>),
}

/// A scope other than the fiber's own.
#[derive(Default)]
pub(crate) struct InnerScope {
    fibers: OnceLock<Fibers>,
    /// Made by the first linked fork, or before the scope is given to code that runs elsewhere. Either
    /// way it is there when whoever runs the scope next looks, before a wait.
    link: OnceLock<Arc<Link>>,
    pub(super) undo: Mutex<UndoLog>,
}

struct Fibers {
    nursery: Arc<Nursery>,
    /// The fiber that lists the nursery for dumps, and its key there.
    owner: Arc<Record>,
    key: usize,
}

impl ScopeSlot {
    /// The scope, if fibers can be forked into it from elsewhere.
    #[inline]
    pub(crate) fn with_fibers(&self) -> Option<&Arc<InnerScope>> {
        match self {
            Self::Used(scope) if scope.has_fibers() => Some(scope),
            _ => None,
        }
    }
}

impl InnerScope {
    #[inline]
    pub(crate) fn has_fibers(&self) -> bool {
        self.fibers.get().is_some()
    }

    fn open(&self) -> &Fibers {
        self.fibers.get().expect("a scope that has a handle has a nursery")
    }

    pub(crate) fn nursery(&self) -> &Arc<Nursery> {
        &self.open().nursery
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        self.link.get_or_init(Arc::default)
    }

    /// The link, if a fiber can have failed through it.
    #[inline]
    pub(crate) fn used_link(&self) -> Option<&Arc<Link>> {
        self.link.get()
    }

    /// The failures of its linked fibers. Call it once the scope has closed.
    pub(crate) fn take_failures(&self) -> Option<Cause<AnyError>> {
        self.used_link()?.take_cause()
    }

    /// Closes a scope in which no fiber is left, and says whether it was one.
    pub(crate) fn close_if_empty(&self, site: Site) -> bool {
        let is_empty = self.nursery().close_if_empty(Interruption::new(Origin::ScopeEnd, site));
        if is_empty {
            self.unlist();
            Nursery::retire(Arc::clone(self.nursery()));
        }
        is_empty
    }

    /// A scope with fibers of its own and no body, which the same fiber lists.
    pub(crate) fn child(&self) -> Arc<Self> {
        let Fibers { nursery, owner, .. } = self.open();
        let (nursery, child) = (nursery.sibling(), Self::default());
        let key = owner.add_scope(Arc::clone(&nursery));
        child.fibers.get_or_init(|| Fibers { nursery, owner: Arc::clone(owner), key });
        child.link().forward_to(self.link());
        Arc::new(child)
    }

    /// Takes a scope whose fibers have ended off its fiber's list.
    pub(crate) fn unlist(&self) {
        if let Some(Fibers { nursery, owner, key }) = self.fibers.get() {
            owner.remove_scope(*key, nursery);
        }
    }

    /// Interrupts the scope's fibers, and waits until they have ended.
    pub(crate) fn poll_close(
        &self,
        why: Interruption,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Some(Fibers { nursery, .. }) = self.fibers.get() else {
            return Poll::Ready(());
        };
        ready!(fiber.poll_close(nursery, why, cx));
        self.unlist();
        Poll::Ready(())
    }

    /// Interrupts the scope's fibers.
    pub(crate) fn interrupt_fibers(&self, why: Interruption) {
        if let Some(fibers) = self.fibers.get() {
            fibers.nursery.close(why);
        }
    }
}

impl Current<'_> {
    /// The innermost scope, unless that is the fiber's own.
    #[inline]
    pub(crate) fn inner_scope(&self) -> Option<Arc<InnerScope>> {
        let slot = &mut *self.scope.borrow_mut();
        if let ScopeSlot::Unused = slot {
            *slot = ScopeSlot::Used(Arc::default());
        }
        if let ScopeSlot::Used(scope) = slot { Some(Arc::clone(scope)) } else { None }
    }

    /// Where a fork goes, unless that is the fiber's own scope.
    #[inline]
    pub(crate) fn inner_nursery(&self) -> Option<Arc<Nursery>> {
        let is_own = matches!(*self.scope.borrow_mut(), ScopeSlot::Fiber);
        if is_own { None } else { self.open_inner_nursery() }
    }

    fn open_inner_nursery(&self) -> Option<Arc<Nursery>> {
        let scope = self.inner_scope()?;
        let fibers = scope.fibers.get_or_init(|| {
            let nursery = Nursery::inside(self.record);
            let key = self.record.add_scope(Arc::clone(&nursery));
            Fibers { nursery, owner: Arc::clone(self.record), key }
        });
        Some(Arc::clone(&fibers.nursery))
    }

    /// [`inner_scope`](Self::inner_scope), made ready for forks from code that runs elsewhere.
    pub(crate) fn shared_inner_scope(&self) -> Option<Arc<InnerScope>> {
        self.inner_nursery();
        self.inner_scope().inspect(|scope| _ = scope.link())
    }

    /// Where a linked fiber that is forked here leaves its failure.
    pub(crate) fn link(&self) -> Arc<Link> {
        match self.inner_scope() {
            Some(scope) => Arc::clone(scope.link()),
            None => Arc::clone(self.cold().link.get_or_insert_with(|| Link::of_fiber(self.record))),
        }
    }

    #[inline]
    pub(crate) fn own_nursery(&self) -> &Arc<Nursery> {
        self.record.children.get_or_init(|| Nursery::inside(self.record))
    }

    /// Interrupts the fibers of `nursery`, and waits until they have ended.
    pub(crate) fn poll_close(
        &self,
        nursery: &Nursery,
        why: Interruption,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.is_in_cleanup() && !nursery.is_closing() {
            nursery.members().iter().for_each(|member| self.share_cleanup(member));
        }
        nursery.poll_close(why, cx)
    }
}
