//! Noticing a foreign `block_on` inside a fiber that keeps other fibers from running.
//!
//! It shows as a poll with a waker that is not the block's. So does `FuturesUnordered`, but then the
//! turn ends soon after. Such a poll therefore sets a timer that lasts for the rest of the turn.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::fiber::context::Current;
use crate::fiber::tree::{FiberStatus, Record};
use crate::support::site::Site;
use crate::time::{Clock, Timer, ticks_after, ticks_now};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Stall {
    timer: Timer,
    /// The fibers that were runnable at the last look, each with its turn.
    runnable: Vec<(Arc<Record>, u32)>,
}

impl Current {
    /// Whether `waker` is other than that of the innermost block.
    #[inline]
    pub(crate) fn is_foreign(&self, waker: &Waker) -> bool {
        waker.data().addr() != self.block_waker.get()
    }

    /// Call it before returning `Pending` to a [foreign](Self::is_foreign) waker.
    ///
    /// # Panics
    /// If this turn has gone on for long, and the runtime cannot do without its thread.
    pub(crate) fn watch_for_stall(&self, waker: &Waker, site: Site) {
        let earlier = self.cold().stall.take();
        let is_first = earlier.is_none();
        let mut stall = earlier.unwrap_or_default();
        if !stall.timer.redirect(waker) {
            assert!(
                is_first || !stall.is_harmful(&self.record),
                "the wait at {site} is under a foreign `block_on` inside a fiber, which blocks a \
                 thread that the runtime needs; `.await` it instead"
            );
            let mut arm = || stall.timer.arm(ticks_after(ticks_now(), LOOK_INTERVAL), waker);
            if self.record.env().clock.is_virtual() { Clock::global().enter(arm) } else { arm() }
        }
        self.cold().stall = Some(stall);
    }
}

impl Stall {
    fn is_harmful(&mut self, fiber: &Record) -> bool {
        let runnable_in = |fiber: &Record| match fiber.snapshot() {
            (FiberStatus::Runnable, snapshot) => Some(snapshot.turn),
            _ => None,
        };
        let is_starving =
            self.runnable.iter().any(|(other, turn)| runnable_in(other) == Some(*turn));
        let env = fiber.env();
        let others = env.fibers().into_iter();
        self.runnable =
            others.filter_map(|other| runnable_in(&other).map(|turn| (other, turn))).collect();
        is_starving || (env.clock.is_virtual() && env.clock.pending_timers() > 0)
    }
}
