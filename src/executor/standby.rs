//! The thread that a pool with a reactor has beside its workers. It runs no fibers.
//!
//! It is the pool's watcher, since a worker that waits in the reactor cannot also wake at intervals.
//! And it waits in the reactor itself when no worker can, so that stuck workers hold up no I/O.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking::Parker;

use super::Pool;
use super::idle::SleepMode;
use super::patrol::Patrol;
use crate::support::unwind;

/// The time between two looks. It is longer than an idle worker's, because the standby also looks when
/// every core is busy, and then has to take one from a worker or from another process.
const INTERVAL: Duration = Duration::from_millis(4);

pub(crate) struct Standby {
    pub(super) pool: Arc<Pool>,
    pub(super) parker: Parker,
}

impl Standby {
    /// Returns when the pool closes.
    pub(crate) fn run(self) {
        let (pool, mut patrol) = (&*self.pool, Patrol::new(&self.pool));
        let Some(reactor) = &pool.reactor else { return };
        while !pool.is_closed() {
            let (mode, sleeper) = pool.idle.standby_mode(pool.may_workers_enter_reactor());
            pool.unpark(sleeper);
            match mode {
                SleepMode::Reactor => {
                    let recalled = pool.unparkers[pool.idle.standby()].unparked(&self.parker);
                    unwind::contain(|| reactor.block_on(pin!(recalled)));
                }
                SleepMode::Watch => {
                    self.parker.park_timeout(INTERVAL);
                    self.share_out(&mut patrol);
                }
                SleepMode::Sleep | SleepMode::Search => self.parker.park(),
            }
        }
    }

    /// Puts what stuck workers have kept to themselves within reach of the others.
    fn share_out(&self, patrol: &mut Patrol) {
        let pool = &*self.pool;
        let stuck = patrol.stuck_workers(pool);
        for &worker in &stuck {
            if let Some(runnable) = pool.shared[worker].hot.slot.take() {
                pool.injector.push(runnable);
            }
        }
        // Not `notify`: a worker that counts as searching may be stuck in one of the reactor's tasks.
        if !stuck.is_empty() && pool.has_work() {
            pool.unpark(pool.idle.wake_any());
        }
        // A shutdown that has left this thread behind may have drained the queues before the push.
        pool.drain_if_ended();
    }
}
