//! A future whose work ended with a defect or an interruption, which its output cannot hold.
//!
//! It gives the cause to its block and stays pending. The block ends once that `Pending` reaches it.

use std::fmt::Debug;
use std::sync::Arc;
use std::task::Context;

use super::registry::Registry;
use crate::cause::{AnyError, Cause, Defect, Interruption};
use crate::fiber::context::Current;
use crate::support::site::Site;

/// Enough of a cause to end another block with, if the future is shared.
#[derive(Clone, Default)]
pub(super) struct HaltReason {
    defect: Option<Defect>,
    interruption: Option<Interruption>,
}

impl HaltReason {
    pub(super) fn of<E>(cause: &Cause<E>) -> Self {
        Self { defect: cause.defect().cloned(), interruption: cause.interruption().copied() }
    }

    fn cause(&self, site: Site) -> Cause<AnyError> {
        match (&self.defect, self.interruption) {
            (Some(defect), _) => defect.clone().into_cause(),
            (None, Some(why)) => why.into_cause(),
            (None, None) => Defect::new("the work failed in another block", site).into_cause(),
        }
    }
}

/// If its block drops it, as the loser of a `select!`, a plain interruption is forgotten. The block may
/// have taken a value from the winner, and must then be left to deal with it.
pub(super) struct Halted {
    reason: HaltReason,
    /// The block that has been told.
    block: Option<Arc<Registry>>,
}

/// The payload with which a halted future leaves a foreign `block_on`.
pub(super) struct Unwound;

impl Halted {
    /// Ends the running block with `cause`. Outside a block, it panics with it.
    #[cold]
    pub(super) fn new(cause: Cause<AnyError>, site: Site, cx: &Context<'_>) -> Box<Self> {
        Current::with_block(|block| {
            let Some(fiber) = block else { raise(&cause) };
            let mut halted = Self::known(HaltReason::of(&cause));
            halted.tell(Some(cause), fiber);
            if fiber.is_foreign(cx.waker()) {
                // Other blocks may be waiting behind that waker, as they do in a `Shared`.
                cx.waker().wake_by_ref();
                fiber.watch_for_stall(cx.waker(), site);
            }
            halted
        })
    }

    /// For work whose cause some block has already.
    pub(super) fn known(reason: HaltReason) -> Box<Self> {
        Box::new(Self { reason, block: None })
    }

    fn tell(&mut self, cause: Option<Cause<AnyError>>, fiber: &Current) {
        let mut awaits = fiber.awaits();
        awaits.halts += 1;
        if let Some(cause) = cause {
            awaits.halt(cause);
        }
        self.block = Some(Arc::clone(&awaits.registry));
    }

    fn is_in(&self, fiber: &Current) -> bool {
        self.block.as_ref().is_some_and(|told| fiber.has_registry(Arc::as_ptr(told).addr()))
    }

    /// The caller then returns `Pending`.
    #[cold]
    pub(super) fn poll(&mut self, site: Site, cx: &Context<'_>) {
        Current::with_block(|block| {
            let Some(fiber) = block else { return self.poll_outside(site) };
            if !self.is_in(fiber) {
                let is_news = fiber.awaits().halted.is_none();
                self.tell(is_news.then(|| self.reason.cause(site)), fiber);
            }
            fiber.watch_for_stall(cx.waker(), site);
            // Under a foreign `block_on`, no `Pending` reaches the block. The block is over either way,
            // so unwinding to it changes no outcome. It is not a panic, and no hook hears of it.
            if cfg!(panic = "unwind") && fiber.is_foreign(cx.waker()) && fiber.is_stalled() {
                if self.reason.defect.is_some() {
                    let note = "that seems to be under a foreign `block_on`; `.await` it instead";
                    fiber.awaits().halt(Defect::new(note, site).into_cause());
                }
                // So that the cause is not forgotten when this is dropped on the way.
                fiber.awaits().halts += 1;
                std::panic::resume_unwind(Box::new(Unwound));
            }
        });
    }

    /// A library may give a half-polled future to a task of its own, as hyper's pool does, and the block
    /// that it left may be interrupted before that task has run. Or a shutdown stops the stream that a
    /// server's task is sending. Nothing is wrong, so no hook hears of it.
    fn poll_outside(&self, site: Site) {
        let cause = self.reason.cause(site);
        if !cause.is_interrupted_only() || !is_in_tokio_task() {
            raise(&cause);
        }
        // Where unwinding would end the process, the task is left waiting.
        if cfg!(panic = "unwind") {
            let message = format!(
                "the work awaited at {site} was interrupted with the block that polled it last, \
                 or with its runtime: {cause:?}"
            );
            std::panic::resume_unwind(Box::new(message));
        }
    }
}

fn is_in_tokio_task() -> bool {
    #[cfg(feature = "tokio")]
    return tokio::task::try_id().is_some();
    #[cfg(not(feature = "tokio"))]
    false
}

impl Drop for Halted {
    fn drop(&mut self) {
        Current::with_block(|block| {
            let Some(fiber) = block.filter(|fiber| self.is_in(fiber)) else { return };
            let awaits = &mut *fiber.awaits();
            awaits.halts -= 1;
            if awaits.halts == 0 && awaits.own_request.is_none() {
                awaits.halted.take_if(|cause| cause.is_interrupted_only());
            }
        });
    }
}

/// Hands `cause` to a caller that is not in a fiber.
#[cold]
fn raise<E: Debug>(cause: &Cause<E>) -> ! {
    match (cause.reasons(), cause.defect()) {
        ([_], Some(defect)) => defect.resume(),
        (_, Some(defect)) => {
            // The panic carries one reason, and the others must not vanish.
            eprintln!("fibrant: an awaited effect failed: {cause:?}");
            defect.resume()
        }
        (_, None) if cause.is_interrupted() => panic!(
            "an effect awaited outside a fiber was interrupted; await `effect.sandbox()` to get the \
             whole exit instead of this panic: {cause:?}"
        ),
        (_, None) => panic!(
            "cleanup failed inside a borrowing future whose output cannot hold the error; run that \
             future inside `Effect::new` to get the error instead of this panic: {cause:?}"
        ),
    }
}
