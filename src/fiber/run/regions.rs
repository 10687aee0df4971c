//! Entering and leaving masks, timeouts and scopes, and running a finalizer.

use std::fmt::Debug;
use std::sync::Arc;

use super::{Effect, Run, discard};
use crate::cause::{Cause, Exit, Interruption, Origin, Reason};
use crate::fiber::context::{InnerScope, Mask, Outer, RelativeMask, ScopeSlot};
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
    /// Hides every request to stop from here outward, until the `Effect<A, E>` that the running
    /// instruction goes on with has ended. Returns the mask from before.
    #[inline]
    pub(crate) fn mask_until_return<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
    ) -> Mask {
        let outer = self.fiber.begin_mask(false);
        let saved = self.machine.position.relative(outer);
        self.on_return(move |exit: Exit<A, E>, run| {
            run.end_mask(saved);
            Effect::done(exit)
        });
        outer
    }

    /// Puts `mask` on, and returns the one to go back to.
    #[inline]
    pub(crate) fn set_mask(&mut self, mask: Mask) -> RelativeMask {
        self.machine.position.relative(self.fiber.mask.replace(mask))
    }

    #[inline]
    pub(crate) fn end_mask(&mut self, outer: RelativeMask) {
        self.fiber.mask.set(self.machine.position.absolute(outer));
    }

    /// Runs `finalizer` masked, then goes on with `exit`, or with the failures of both.
    /// `fit` gives the finalizer's cause the right error type.
    pub(crate) fn finalize<A, E, F>(
        &mut self,
        exit: Exit<A, E>,
        finalizer: Effect<(), F>,
        fit: impl FnOnce(Cause<F>) -> Cause<E> + Send + 'static,
    ) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
        F: Debug + Send + 'static,
    {
        let outer = self.machine.position.relative(self.fiber.begin_mask(true));
        finalizer.then(self.site, move |finalized, run| {
            run.end_mask(outer);
            if let Err(cause) = &finalized {
                run.fiber.record.note_failed_finalizer(cause);
            }
            Effect::done(match (exit, finalized.map_err(fit)) {
                (exit, Ok(())) => exit,
                (Ok(value), Err(cause)) => discard(value, Err(cause), run.site),
                (Err(earlier), Err(cause)) => Err(earlier.then(cause)),
            })
        })
    }

    pub(super) fn publish_deadlines(&mut self) {
        if let Some(deadlines) = &self.machine.deadlines {
            let outer = self.outer.get_or_insert_with(|| Outer::of(self.fiber));
            deadlines.publish(self.fiber, self.machine.position.level, outer);
        }
    }

    /// Before waiting: arranges a wake, or says that a scope has just been asked to stop.
    #[inline]
    pub(super) fn expire_deadlines(&mut self) -> bool {
        self.machine.open_scopes() > 0 && self.expire_open_deadlines()
    }

    fn expire_open_deadlines(&mut self) -> bool {
        self.watch_innermost_scope();
        let deadlines = self.machine.deadlines.as_mut().expect("a scope is open");
        let has_expired = deadlines.poll_expiry(self.cx.waker());
        if has_expired {
            self.publish_deadlines();
        }
        has_expired
    }

    /// Any code inside the scope may have forked into it, so this looks before it waits or nests another.
    #[inline]
    fn watch_innermost_scope(&mut self) {
        if let Some(deadlines) = self.machine.deadlines.as_mut().filter(|open| open.len() > 0)
            && let Some(scope) = self.fiber.scope.borrow().with_fibers()
        {
            if let Some(link) = scope.used_link() {
                deadlines.watch(link);
            }
            self.machine.has_had_fibers = true;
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
            std::mem::swap(&mut outer, &mut self.machine.scope);
        }
        let level = self.fiber.level.get() + 1;
        self.fiber.level.set(level);
        let why = Interruption::new(Origin::Timeout, self.site).at_level(level);
        self.machine.deadlines.get_or_insert_default().enter(deadline, why);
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
        let deadlines = self.machine.deadlines.as_mut().expect("a scope is open");
        if let Some(link) =
            self.fiber.scope.borrow().with_fibers().and_then(|scope| scope.used_link())
        {
            deadlines.unwatch(link);
        }
        let request = deadlines.leave();
        if deadlines.len() == 0 {
            std::mem::swap(&mut outer, &mut self.machine.scope);
        }
        self.fiber.level.set(self.fiber.level.get() - 1);
        self.publish_deadlines();
        let ended = self.fiber.scope.replace(outer);
        let is_own = |reason: &_| matches!(reason, Reason::Interrupt(why) if Some(*why) == request);
        if request.is_some() && exit.as_ref().is_err_and(|cause| cause.reasons().iter().all(is_own))
        {
            self.fiber.undo_writes(&ended);
        }
        LeftScope { request, fibers: self.fiber.end_scope(ended) }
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
        if fibers.close_if_empty(Interruption::new(Origin::ScopeEnd, site)) {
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
