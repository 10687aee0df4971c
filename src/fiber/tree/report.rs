//! Failures that can reach nobody.

use std::any::Any;

use super::{ErasedExit, Record};
use crate::cause::{AnyError, Cause, Defect, Erasable, Interruption, Origin, Reason, StoredExit};
use crate::support::site::Site;
use crate::support::unwind;

impl Record {
    /// Drops an exit that nobody will read, and reports it if it is a failure.
    pub(crate) fn dispose(&self, exit: &mut dyn ErasedExit) {
        self.dispose_with(|| exit.take_cause());
    }

    /// [`dispose`](Self::dispose) for an exit that has been stored.
    pub(super) fn dispose_stored(&self, exit: StoredExit) {
        self.dispose_with(|| exit.into_cause());
    }

    fn dispose_with(&self, take_cause: impl FnOnce() -> Option<Cause<AnyError>>) {
        match unwind::catch(take_cause) {
            Ok(None) => {}
            Ok(Some(cause)) => self.report(cause),
            Err(payload) => self.report_panic(payload),
        }
    }

    pub(crate) fn report_panic(&self, payload: unwind::Payload) {
        self.report::<AnyError>(Defect::from_panic(payload, self.site).into_cause());
    }

    /// Gives the runtime's hook a failure that can reach nobody.
    #[cold]
    pub(crate) fn report<E: Erasable>(&self, mut cause: Cause<E>) {
        if !cause.is_interrupted_only() {
            cause.stamp(|| self.lineage());
            self.shared().report(self.id, cause);
        }
    }

    /// Tells a shutdown if it is why a finalizer of this fiber failed with `cause`.
    #[cold]
    pub(crate) fn note_failed_finalizer<E>(&self, cause: &Cause<E>) {
        let is_shutdown = |why: &Interruption| why.origin() == Origin::Shutdown;
        if self.shared().is_shutting_down() && cause.interruption().is_some_and(is_shutdown) {
            let point = *self.lineage().point();
            self.shared().cut_short.lock().push(point);
        }
    }

    /// Fits `cause` to the error type `E`. Errors of another type are reported and left out.
    pub(crate) fn retype<E: Any>(&self, cause: Cause<AnyError>, site: Site) -> Cause<E> {
        let mut lost: Option<Cause<AnyError>> = None;
        let kept = cause.retype(|error| {
            lost = Some(Cause::fail(error).after(lost.take()));
            None
        });
        match (kept, lost) {
            (Some(kept), lost) => {
                if let Some(lost) = lost {
                    self.report(lost);
                }
                kept
            }
            (None, lost) => {
                Reason::Die(Defect::new(format!("an error of another type: {lost:?}"), site)).into()
            }
        }
    }
}
