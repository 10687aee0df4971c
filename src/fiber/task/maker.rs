//! What lazy work remembers of the fiber that made it.

use std::fmt::Debug;
use std::sync::Arc;

use super::{EffectBody, Fiber, Launch};
use crate::cause::Lineage;
use crate::fiber::context::{ColdLocal, Current};
use crate::fiber::run::Effect;
use crate::fiber::tree::RuntimeRef;
use crate::support::shim::Mutex;
use crate::support::site::Site;

/// The runtime, services, refs and span that a fiber had when it made some work that has yet to start.
pub(crate) struct Maker {
    runtime: RuntimeRef,
    inherited: Option<Box<ColdLocal>>,
    lineage: Lineage,
}

impl Maker {
    /// The running fiber, if there is one.
    pub(crate) fn current() -> Option<Box<Self>> {
        Current::with(|fiber| {
            fiber.map(|fiber| {
                Box::new(Self {
                    runtime: fiber.record.nursery.runtime().clone(),
                    inherited: ColdLocal::inherit(Some(fiber)),
                    lineage: fiber.record.lineage(),
                })
            })
        })
    }

    /// Starts `effect` as the maker's `fork_owned` would have. It gives the effect back if the maker's
    /// runtime has shut down.
    pub(crate) fn fork_owned<E: Debug + Send + 'static>(
        self,
        effect: Effect<(), E>,
        site: Site,
    ) -> Result<Fiber<(), E>, Effect<(), E>> {
        // A runtime drops the work that it refuses, so the fiber takes the effect only once it runs.
        let slot = Arc::new(Mutex::new(Some(effect)));
        let shared = Arc::clone(&slot);
        let work = Effect::step(site, move |_| shared.lock().take().expect("it was not refused"));
        let daemons = self.runtime.owned_daemons();
        let launch = Launch::new(&daemons, site, None).inheriting(self.inherited, self.lineage);
        let fiber = launch.revocable().start(EffectBody::new(work));
        let refused = slot.lock().take_if(|_| fiber.is_done());
        refused.map_or(Ok(fiber), Err)
    }
}
