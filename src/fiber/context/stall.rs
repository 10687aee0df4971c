//! Noticing what may be a foreign `block_on` inside a fiber.
//!
//! It shows as a poll with a waker that is not the block's. So does `FuturesUnordered`, but then the
//! turn ends soon after. Such a poll therefore sets a timer that lasts for the rest of the turn. A turn
//! that is merely slow looks the same, so a stall is reported and is never an error.

use std::task::Waker;
use std::time::Duration;

use super::Current;
use crate::support::site::Site;
use crate::support::span;
use crate::time::{Clock, Timer, ticks_after, ticks_now};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Times that the timer must bring a poll, all in one turn, for that turn to count as stalled.
const LOOKS: u32 = 3;

#[derive(Default)]
pub(crate) struct Stall {
    timer: Timer,
    times_set: u32,
}

impl Current {
    /// Call it before returning `Pending` to `waker`.
    #[inline]
    pub(crate) fn watch_for_stall(&self, waker: &Waker, site: Site) {
        if self.is_foreign(waker) {
            self.set_stall_timer(waker, site);
        }
    }

    /// Whether this turn has waited behind a foreign waker for so long that it may never end.
    pub(crate) fn is_stalled(&self) -> bool {
        let cold = self.cold.borrow();
        cold.as_ref().and_then(|cold| cold.stall.as_ref()).is_some_and(|s| s.times_set > LOOKS)
    }

    fn set_stall_timer(&self, waker: &Waker, site: Site) {
        let mut stall = self.cold().stall.take().unwrap_or_default();
        if !stall.timer.redirect(waker) {
            stall.times_set = stall.times_set.saturating_add(1);
            // Real time: a virtual clock stands still during a turn.
            Clock::global()
                .enter(|| stall.timer.arm(ticks_after(ticks_now(), LOOK_INTERVAL), waker));
        }
        self.cold().stall = Some(stall);
        if self.is_stalled() && !std::mem::replace(&mut self.cold().has_reported_stall, true) {
            span::log_error(&format_args!(
                "fiber {} has held its thread for over a second while it waits at {site}; if that is \
                 under a foreign `block_on`, it may wait for ever, so `.await` it instead",
                self.record.id
            ));
        }
    }
}
