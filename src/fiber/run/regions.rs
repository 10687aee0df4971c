//! Entering and leaving masks, timeouts and scopes, and running a finalizer.

use std::fmt::Debug;
use std::sync::Arc;

use super::{Effect, Repr, Run, discard};
use crate::cause::{Cause, Exit, Interruption, Origin};
use crate::fiber::context::{InnerScope, Mask, RelativeMask, ScopeSlot};
use crate::support::site::Site;
use crate::time::Ticks;

/// A scope that has been entered. It holds the one to go back to, unless that is the poller's.
pub(crate) struct OpenScope(ScopeSlot);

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

    /// Starts a region that is interrupted at `deadline`, whatever mask is on outside it.
    pub(crate) fn enter_deadline(&mut self, deadline: Ticks) {
        let level = self.fiber.level.get() + 1;
        self.fiber.level.set(level);
        let why = Interruption::new(Origin::Timeout, self.site).at_level(level);
        self.machine.deadlines.get_or_insert_default().enter(deadline, why);
        self.publish_deadlines();
    }

    /// Ends the innermost such region, and gives its interruption if it expired.
    pub(crate) fn leave_deadline(&mut self) -> Option<Interruption> {
        self.fiber.level.set(self.fiber.level.get() - 1);
        let expired = self.machine.deadlines.as_mut()?.leave();
        self.publish_deadlines();
        expired
    }

    pub(super) fn publish_deadlines(&self) {
        if let Some(deadlines) = &self.machine.deadlines {
            deadlines.publish(self.fiber, self.machine.position.level, self.outer);
        }
    }

    /// Before waiting: sets the timer, or says that a timeout has just expired.
    #[inline]
    pub(super) fn expire_deadlines(&mut self) -> bool {
        let deadlines = self.machine.deadlines.as_mut();
        let has_expired = deadlines.is_some_and(|deadlines| deadlines.poll_expiry(self.cx.waker()));
        if has_expired {
            self.publish_deadlines();
        }
        has_expired
    }

    pub(crate) fn enter_scope(&mut self) -> OpenScope {
        let mut outer = self.fiber.scope.replace(ScopeSlot::Unused);
        if self.machine.open_scopes == 0 {
            std::mem::swap(&mut outer, &mut self.machine.scope);
        }
        self.machine.open_scopes += 1;
        self.machine.has_outer_fibers |= outer.has_fibers();
        OpenScope(outer)
    }

    /// Ends a scope. The result, which must run masked, interrupts its fibers and waits for them.
    pub(crate) fn leave_scope(&mut self, OpenScope(mut outer): OpenScope) -> Effect<()> {
        self.machine.open_scopes -= 1;
        if self.machine.open_scopes == 0 {
            std::mem::swap(&mut outer, &mut self.machine.scope);
        }
        match self.fiber.end_scope(self.fiber.scope.replace(outer)) {
            Some(scope) => Effect::closing(scope, self.site),
            None => Effect::done(Ok(())),
        }
    }

    /// Ends a scope that holds no resources, and goes on with `exit`.
    pub(crate) fn close_scope<A, E>(&mut self, scope: OpenScope, exit: Exit<A, E>) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        match self.leave_scope(scope) {
            Effect(Repr::Done(_)) => Effect::done(exit),
            closing => self.finalize(exit, closing, Cause::widen),
        }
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
