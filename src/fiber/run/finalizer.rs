//! Masking an effect, and running a finalizer under a mask.

use std::fmt::Debug;

use super::{Effect, Run, discard};
use crate::cause::{Cause, Exit};
use crate::fiber::context::{Mask, RelativeMask};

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
}
