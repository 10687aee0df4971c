//! Walks from a fiber to those under it.

use std::sync::{Arc, Weak};

use slab::Slab;

use super::flags::{
    BRANCH, DONE, FINALIZING, HAD_SCOPES, IN_PLACE, REVOCABLE, REVOKED, REVOKED_WITH_PARENT,
};
use super::{Nursery, Record};
use crate::cause::{Interruption, Origin};

impl Record {
    /// The scopes in this fiber that have had something forked into them.
    pub(crate) fn scopes(&self) -> Vec<Arc<Nursery>> {
        let inner = self.read(|cold| Some(cold.scopes.clone())).unwrap_or_default();
        self.children.get().cloned().into_iter().chain(oldest_first(inner)).collect()
    }

    /// The fibers of every scope in this fiber.
    pub(crate) fn children(&self) -> Vec<Arc<Self>> {
        self.scopes().iter().flat_map(|scope| scope.members()).collect()
    }

    /// Whether `other` is this fiber, or one that must end before this one can.
    pub(crate) fn encloses(self: &Arc<Self>, other: &Self) -> bool {
        let mut unvisited = Vec::from_iter((self.root() == other.root()).then(|| Arc::clone(self)));
        while let Some(fiber) = unvisited.pop() {
            if fiber.id == other.id {
                return true;
            }
            unvisited.extend(fiber.children());
        }
        false
    }

    /// Whether the whole fiber is, or works for, a future that can be dropped.
    #[inline]
    pub(crate) fn is_droppable(&self) -> bool {
        self.has(IN_PLACE | REVOCABLE | REVOKED)
    }

    pub(crate) fn is_branch(&self) -> bool {
        self.has(BRANCH)
    }

    #[inline]
    pub(crate) fn is_revocable(&self) -> bool {
        self.has(REVOCABLE)
    }

    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        self.has(REVOKED)
    }

    /// Keeps the fiber, and the branches that it awaits unmasked, from taking anything more. The caller
    /// sees to it that the fiber is then interrupted, or it would wait for ever.
    pub(crate) fn revoke(self: &Arc<Self>) {
        let mut unvisited = vec![Arc::clone(self)];
        while let Some(fiber) = unvisited.pop() {
            if fiber.is_revoked() {
                continue;
            }
            // Set before its branches are listed: one that is added later reads the flag itself.
            fiber.set(REVOKED);
            unvisited.extend(fiber.revoked_with_it());
        }
    }

    fn revoked_with_it(&self) -> impl Iterator<Item = Arc<Self>> + use<> {
        let children = self.children.get().map(|own| own.members()).unwrap_or_default();
        let daemons = self.read(|cold| Some(cold.revoked_daemons.clone())).unwrap_or_default();
        let daemons = daemons.into_iter().filter_map(|daemon| daemon.upgrade());
        children.into_iter().chain(daemons).filter(|fiber| fiber.has(REVOKED_WITH_PARENT))
    }

    /// For a fiber whose effect has moved away from the fiber that started it.
    pub(crate) fn stop_following_parent(&self) {
        self.unset(REVOKED_WITH_PARENT);
    }

    /// Has `child`, which has not started, revoked when this fiber is.
    pub(crate) fn pass_revocation_to(&self, child: &Arc<Self>) {
        if !child.has(BRANCH) {
            self.edit(|cold| push_weak(&mut cold.revoked_daemons, child));
        }
        if self.is_revoked() {
            child.revoke();
        }
    }

    #[inline]
    pub(crate) fn is_finalizing(&self) -> bool {
        self.has(FINALIZING)
    }

    pub(crate) fn mark_finalizing(&self) {
        if !self.is_finalizing() {
            self.set(FINALIZING);
        }
    }

    /// For a fiber whose body has ended. Any inner scope or unrevoked branch that is left belongs to an
    /// effect that has moved elsewhere, so its fibers run on, and the runtime keeps them in sight.
    #[inline]
    pub(crate) fn disown_moved(&self) {
        if self.has(REVOKED | HAD_SCOPES) || self.children.get().is_some() {
            self.disown_moved_now();
        }
    }

    fn disown_moved_now(&self) {
        if self.is_revoked() {
            // If one was revoked before its effect had been polled elsewhere, nobody else interrupts it.
            let why = Interruption::new(Origin::Dropped, self.site);
            self.revoked_with_it().for_each(|fiber| fiber.interrupt(why));
        }
        let mut moved = match self.children.get() {
            Some(own) => own.take_if(|child| child.has(BRANCH) && !child.has(DONE | REVOKED)),
            None => Vec::new(),
        };
        if self.has(HAD_SCOPES) {
            let scopes = self.edit(|cold| std::mem::take(&mut cold.scopes));
            moved.extend(oldest_first(scopes).flat_map(|scope| scope.members()));
        }
        for fiber in &moved {
            push_weak(&mut self.shared().disowned.lock(), fiber);
        }
    }
}

fn oldest_first(scopes: Slab<(u64, Arc<Nursery>)>) -> impl Iterator<Item = Arc<Nursery>> {
    let mut scopes: Vec<_> = scopes.into_iter().map(|(_, scope)| scope).collect();
    scopes.sort_unstable_by_key(|(number, _)| *number);
    scopes.into_iter().map(|(_, scope)| scope)
}

/// Adds to a list from which nothing is removed, and keeps the list in proportion to what is alive.
fn push_weak(list: &mut Vec<Weak<Record>>, fiber: &Arc<Record>) {
    if list.len() == list.capacity() {
        list.retain(|fiber| fiber.strong_count() > 0);
        list.reserve(list.len());
    }
    list.push(Arc::downgrade(fiber));
}
