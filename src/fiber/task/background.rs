//! Cleanup that has no scope or block left to run in.

use std::fmt::Debug;
use std::sync::Arc;

use super::{EffectBody, Launch};
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::context::Current;
use crate::fiber::run::Effect;
use crate::fiber::tree::flags::FINALIZING;
use crate::fiber::tree::{Record, RuntimeRef, ambient};
use crate::support::shim::Mutex;
use crate::support::site::Site;

/// Runs `finalizer` as a fiber of `runtime` or, if that has ended, of the ambient one.
pub(crate) fn clean_up_later<E: Debug + Send + 'static>(
    runtime: &RuntimeRef,
    finalizer: Effect<(), E>,
    site: Site,
) {
    let outer = Current::with(|fiber| fiber.map(|fiber| fiber.cleanups())).unwrap_or_default();
    let work = Arc::new(Mutex::new(Some((finalizer, runtime.shared().begin_cleanup(None, outer)))));
    for roots in [&runtime.owned_daemons(), ambient::roots().local()] {
        let work = Arc::clone(&work);
        let cleanup = Effect::<()>::step(site, move |run| {
            let (finalizer, guard) = work.lock().take().expect("one fiber is started");
            guard.assign(run.fiber.record.id);
            run.fiber.record.join_cleanup(guard);
            run.fiber.begin_mask(true);
            finalizer.then(site, move |exit, run| {
                if let Err(cause) = exit {
                    run.fiber.record.report(cause);
                }
                Effect::done(Ok(()))
            })
        });
        let launch = Launch::new(roots, site, None).of_kind(FINALIZING);
        let mut fiber = launch.start(EffectBody::new(cleanup));
        // It is masked, so this only tells a shutdown to wait for it before it stops other daemons.
        fiber.record.interrupt(Interruption::new(Origin::ScopeEnd, site));
        // The fiber cannot fail, so a failure is the runtime's refusal.
        if !matches!(fiber.try_take(), Some(Err(_))) {
            return;
        }
    }
}

/// Gives `cause` to the hook for unobserved failures, in the name of the running fiber or of a new one.
#[cold]
pub(crate) fn report_anywhere(cause: Cause<AnyError>, site: Site) {
    Current::with(|fiber| match fiber {
        Some(fiber) => fiber.record.report(cause),
        None => clean_up_later(ambient::roots().local().runtime(), Effect::done(Err(cause)), site),
    });
}

impl Record {
    /// Interrupts a fiber whose owner has been dropped, and has `wait_for_cleanup` wait for its end.
    pub(crate) fn dismiss(self: &Arc<Self>, site: Site) {
        if self.can_be_awaited_here() {
            let guard = Current::begin_cleanup(self);
            if Current::with(|fiber| fiber.is_none()) {
                guard.assign(self.root());
            }
            self.join_cleanup(guard);
        }
        self.revoke();
        self.interrupt(Interruption::new(Origin::Dropped, site));
    }

    /// Whether it has yet to end, and is neither the running fiber nor the root of that one's tree.
    pub(crate) fn can_be_awaited_here(&self) -> bool {
        let is_inside = |fiber: &Current| [fiber.record.id, fiber.record.root()].contains(&self.id);
        !self.is_done() && !Current::with(|fiber| fiber.is_some_and(is_inside))
    }
}
