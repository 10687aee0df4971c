//! Entering, leaving and closing the scopes of an effect. A timeout is a scope with a deadline.

use std::fmt::Debug;
use std::sync::Arc;

use super::machine::Regions;
use super::{Effect, Run};
use crate::cause::{Cause, Exit, Interruption, Origin, Reason};
use crate::fiber::context::{InnerScope, Outer, ScopeSlot};
use crate::support::site::Site;
use crate::time::{NEVER, Ticks};

/// A scope that has been entered. It holds the one to go back to, unless that is the poller's.
pub(crate) struct OpenScope(ScopeSlot);

/// A scope whose body has ended.
pub(crate) struct LeftScope {
    /// The request with which it stopped its body, if it did.
    pub(crate) request: Option<Interruption>,
    pub(crate) fibers: Option<Arc<InnerScope>>,
}

impl Run<'_, '_> {
    pub(super) fn publish_deadlines(&mut self) {
        if let Some(regions) = &self.machine.regions {
            let outer = self.outer.get_or_insert_with(|| Outer::of(self.fiber));
            regions.deadlines.publish(self.fiber, self.machine.position.depth, outer);
        }
    }

    #[inline]
    fn regions(&mut self) -> &mut Regions {
        self.machine.regions.get_or_insert_default()
    }

    /// Before waiting: arranges a wake, or says that a scope has just been asked to stop.
    #[inline]
    pub(super) fn expire_deadlines(&mut self) -> bool {
        self.machine.open_scopes() > 0 && self.expire_open_deadlines()
    }

    fn expire_open_deadlines(&mut self) -> bool {
        self.watch_innermost_scope();
        let waker = self.cx.waker();
        let has_expired = self.regions().deadlines.poll_expiry(waker);
        if has_expired {
            self.publish_deadlines();
        }
        has_expired
    }

    /// Any code inside the scope may have forked into it, so this looks before it waits or nests another.
    #[inline]
    fn watch_innermost_scope(&mut self) {
        if let Some(regions) = self.machine.regions.as_mut().filter(|it| it.deadlines.len() > 0)
            && let Some(scope) = self.fiber.scope.borrow().with_fibers()
        {
            if let Some(link) = scope.used_link() {
                regions.deadlines.watch(link);
            }
            regions.has_had_fibers = true;
        }
    }

    pub(crate) fn enter_scope(&mut self) -> OpenScope {
        self.enter_scope_until(NEVER)
    }

    /// Starts a scope whose body is interrupted at `deadline`, whatever mask is on outside it.
    pub(crate) fn enter_scope_until(&mut self, deadline: Ticks) -> OpenScope {
        self.watch_innermost_scope();
        let mut outer = self.fiber.scope.replace(ScopeSlot::Unused);
        if self.machine.open_scopes() == 0 {
            std::mem::swap(&mut outer, &mut self.regions().scope);
        }
        let depth = self.fiber.depth.get() + 1;
        self.fiber.depth.set(depth);
        let why = Interruption::new(Origin::Timeout, self.site).at_level(depth);
        self.regions().deadlines.enter(deadline, why);
        self.publish_deadlines();
        OpenScope(outer)
    }

    /// Ends the body of the innermost scope. If that ended with nothing but its timeout, its writes to
    /// refs are undone.
    pub(crate) fn leave_scope<A, E>(
        &mut self,
        OpenScope(mut outer): OpenScope,
        exit: &Exit<A, E>,
    ) -> LeftScope {
        let fiber = self.fiber;
        let deadlines = &mut self.regions().deadlines;
        if let Some(link) = fiber.scope.borrow().with_fibers().and_then(|scope| scope.used_link()) {
            deadlines.unwatch(link);
        }
        let request = deadlines.leave();
        if deadlines.len() == 0 {
            std::mem::swap(&mut outer, &mut self.regions().scope);
        }
        self.fiber.depth.set(self.fiber.depth.get() - 1);
        self.publish_deadlines();
        let ended = self.fiber.scope.replace(outer);
        let is_own = |reason: &_| matches!(reason, Reason::Interrupt(why) if Some(*why) == request);
        if request.is_some() && exit.as_ref().is_err_and(|cause| cause.reasons().iter().all(is_own))
        {
            self.fiber.undo_writes(&ended);
        }
        let ScopeSlot::Used(scope) = ended else { return LeftScope { request, fibers: None } };
        self.fiber.keep_writes(&scope);
        LeftScope { request, fibers: scope.has_fibers().then_some(scope) }
    }

    /// Interrupts the fibers of a scope and waits for them. Then it calls `next`, with no checkpoint in
    /// between, on `exit` and the failures of those that were linked.
    pub(crate) fn close_scope<A, B, E>(
        &mut self,
        scope: LeftScope,
        exit: Exit<A, E>,
        next: impl FnOnce(Exit<A, E>, &mut Run<'_, '_>) -> Effect<B, E> + Send + 'static,
    ) -> Effect<B, E>
    where
        A: Send + 'static,
        B: Send + 'static,
        E: Debug + Send + 'static,
    {
        let Some(fibers) = scope.fibers else { return next(exit, self) };
        let (link, site) = (fibers.used_link().cloned(), self.site);
        let go_on = move |exit, run: &mut Run<'_, '_>| match link {
            Some(link) => next(link.add_to(exit, scope.request, site), run),
            None => next(exit, run),
        };
        // A body has usually joined all that it forked.
        if fibers.close_if_empty(site) {
            return go_on(exit, self);
        }
        self.finalize(exit, Effect::closing(fibers, site), Cause::widen).then(site, go_on)
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs this effect as a scope that holds no resources.
    pub(crate) fn in_own_scope(self, site: Site) -> Self {
        self.around(
            site,
            |run| run.enter_scope(),
            |scope, exit, run| {
                let scope = run.leave_scope(scope, &exit);
                run.close_scope(scope, exit, |exit, _| Effect::done(exit))
            },
        )
    }
}

impl Effect<()> {
    /// Interrupts the fibers of `scope` and waits for them, whatever happens.
    pub(crate) fn closing(scope: Arc<InnerScope>, site: Site) -> Self {
        let why = Interruption::new(Origin::ScopeEnd, site);
        Self::waiting(site, move |run| {
            scope.poll_close(why, run.fiber, run.cx).map(|()| Self::done(Ok(())))
        })
    }
}
