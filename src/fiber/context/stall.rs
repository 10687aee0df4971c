//! Noticing what may be a foreign `block_on` inside a fiber.
//!
//! It shows as a poll with a waker that is not the block's. So does `FuturesUnordered`, but then the
//! turn ends soon after. Such a poll therefore sets a timer that lasts for the rest of the turn. A turn
//! that is merely slow looks the same, so a stall is only reported. It is an error if the waker proves
//! to be a `block_on`, and the wait is for a fiber that needs the thread which that blocks.

use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use super::Current;
use crate::support::site::Site;
use crate::support::span;
use crate::time::{Clock, Timer, ticks_after, ticks_now};
use crate::turn::{self, WaitKind};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Times that the timer must bring a poll, all in one turn, for that turn to count as stalled.
const LOOKS: u32 = 3;
const PROBE_TIME: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Stall {
    timer: Timer,
    times_set: u32,
}

impl Current<'_> {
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

    /// Whether the latest wait is for a fiber that no other thread can run.
    fn waits_for_own_thread(&self) -> bool {
        let (shared, wait) = (self.record.shared(), turn::waits().last);
        shared.host.has_one_thread()
            && match wait.kind {
                WaitKind::Fiber => {
                    shared.fibers().iter().any(|fiber| fiber.id.raw() == wait.target)
                }
                WaitKind::Children => self.record.children().iter().any(|child| child.is_branch()),
                _ => false,
            }
    }

    fn set_stall_timer(&self, waker: &Waker, site: Site) {
        let mut stall = self.cold().stall.take().unwrap_or_default();
        if !stall.timer.redirect(waker) {
            assert!(
                stall.times_set == 0
                    || !(self.waits_for_own_thread() && unparks_this_thread(waker)),
                "the wait at {site} is under a foreign `block_on` inside a fiber, which blocks a \
                 thread that the runtime needs; `.await` it instead"
            );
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

/// Whether `waker` is that of a `block_on` which parks this thread. Load can only turn a yes into a no.
fn unparks_this_thread(waker: &Waker) -> bool {
    // An older token must not be taken for the waker's.
    thread::park_timeout(Duration::ZERO);
    waker.wake_by_ref();
    let start = Instant::now();
    thread::park_timeout(PROBE_TIME);
    // The token may have been meant for somebody else, and a spare one is harmless.
    thread::current().unpark();
    start.elapsed() < PROBE_TIME / 2
}
