//! Starting an owner's background fibers, and waiting for their end.

use std::sync::Arc;

use super::Surroundings;
use crate::fiber::{Effect, FiberHandle};
use crate::support::shim::Mutex;
use crate::support::site::Site;

/// The background fibers of one owner, some of which may have ended. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Fibers(Arc<Mutex<Vec<FiberHandle>>>);

impl Fibers {
    /// Runs `work` as a finalizer: masked, and waited for by a shutdown and by `wait_for_cleanup`.
    pub(crate) fn clean_up(
        &self,
        name: &'static str,
        surroundings: &Surroundings,
        work: Effect<()>,
        site: Site,
    ) {
        let (fibers, work) = (self.clone(), surroundings.apply(work, site));
        let work = Effect::sync(move || fibers.add_running()).flat_map(|()| work);
        surroundings.home.nearest().clean_up(name, work, site);
    }

    /// Waits for the fibers that have taken their first step.
    pub(crate) async fn ended(&self) {
        let fibers = self.0.lock().clone();
        for fiber in fibers {
            fiber.ended().await;
        }
    }

    pub(super) fn add_running(&self) {
        let mut fibers = self.0.lock();
        if fibers.len() == fibers.capacity() {
            fibers.retain(|fiber| !fiber.is_done());
            // Room for as many again keeps the cost of these sweeps linear.
            let left = fibers.len();
            fibers.reserve(left);
        }
        fibers.extend(FiberHandle::current());
    }
}
