//! Entering and leaving masks, scopes and names, and running a finalizer.

use std::fmt::Debug;
use std::task::Poll;

use super::{Effect, Repr, Run, discard};
use crate::cause::{Cause, Exit, Interruption, Origin};
use crate::fiber::context::{ScopeKey, Strand};

/// A scope that has been entered, and the one to go back to.
#[derive(Clone, Copy)]
pub(crate) struct OpenScope {
    pub(crate) key: ScopeKey,
    outer: ScopeKey,
}

impl Run<'_, '_> {
    /// Hides every request to stop from here outward, and returns the floor to go back to.
    #[inline]
    pub(crate) fn mask(&mut self) -> u32 {
        self.set_floor(self.fiber.strand.get().depth + 1)
    }

    /// [`mask`](Self::mask), until the `Effect<A, E>` that the running instruction goes on with has ended.
    #[inline]
    pub(crate) fn mask_until_return<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
    ) -> u32 {
        let floor = self.mask();
        self.on_return(move |exit: Exit<A, E>, run| {
            run.set_floor(floor);
            Effect::done(exit)
        });
        floor
    }

    #[inline]
    pub(crate) fn set_floor(&mut self, floor: u32) -> u32 {
        let strand = self.fiber.strand.get();
        self.fiber.strand.set(Strand { floor, ..strand });
        strand.floor
    }

    pub(crate) fn floor(&self) -> u32 {
        self.fiber.strand.get().floor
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
        let floor = self.mask();
        finalizer.then(self.site, move |finalized, run| {
            run.set_floor(floor);
            Effect::done(match (exit, finalized.map_err(fit)) {
                (exit, Ok(())) => exit,
                (Ok(value), Err(cause)) => discard(value, Err(cause), run.site),
                (Err(earlier), Err(cause)) => Err(earlier.then(cause)),
            })
        })
    }

    /// Starts a scope. It costs nothing more until something is forked into it.
    pub(crate) fn enter_scope(&mut self) -> OpenScope {
        let mut cold = self.fiber.cold();
        cold.last_scope += 1;
        let strand = self.fiber.strand.get();
        let key = ScopeKey(cold.last_scope);
        self.fiber.strand.set(Strand { scope: key, ..strand });
        OpenScope { key, outer: strand.scope }
    }

    /// Ends a scope. The result, which must run masked, interrupts its fibers and waits for them.
    pub(crate) fn leave_scope(&mut self, scope: OpenScope) -> Effect<()> {
        self.fiber.strand.set(Strand { scope: scope.outer, ..self.fiber.strand.get() });
        self.fiber.keep_writes(scope.key, scope.outer);
        let Some(nursery) = self.fiber.inhabited_scope(scope.key) else {
            return Effect::done(Ok(()));
        };
        let why = Interruption::new(Origin::ScopeEnd, self.site);
        Effect::waiting(self.site, move |run| {
            std::task::ready!(nursery.poll_close(why, run.cx));
            run.fiber.forget_scope(scope.key);
            Poll::Ready(Effect::done(Ok(())))
        })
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

    /// Names the fiber, and returns the number by which to take the name back.
    pub(crate) fn enter_name(&mut self, name: &'static str) -> u64 {
        let mut cold = self.fiber.cold();
        let region = cold.names.last().map_or(0, |(region, _)| region + 1);
        cold.names.push((region, name));
        self.fiber.record.set_name(Some(name));
        region
    }

    /// Effects awaited side by side end in any order, so this need not be the latest name.
    pub(crate) fn leave_name(&mut self, region: u64) {
        let names = &mut self.fiber.cold().names;
        if let Ok(position) = names.binary_search_by_key(&region, |(region, _)| *region) {
            names.remove(position);
        }
        self.fiber.record.set_name(names.last().map(|(_, name)| *name));
    }
}
