use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::Instant;
use super::clock::{self, NEVER, SharedStore, Ticks, ticks_after, ticks_now};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{self, Wait, WaitKind};

/// Waits for `duration`, counted from the first poll. It works on any executor.
///
/// A sleep never ends early. Zero yields once, and [`Duration::MAX`] never ends.
///
/// ```
/// # use std::time::Duration;
/// # futures::executor::block_on(async {
/// let start = fibrant::now();
/// fibrant::sleep(Duration::from_millis(2)).await;
/// assert!(start.elapsed() >= Duration::from_millis(2));
/// # });
/// ```
#[track_caller]
pub fn sleep(duration: Duration) -> Sleep {
    sleep_from(duration, Location::caller())
}

/// A sleep that dumps attribute to `site`.
pub(crate) fn sleep_from(duration: Duration, site: Site) -> Sleep {
    Sleep { end: End::After(duration), timer: Timer::default(), site }
}

/// Waits until `deadline`. If that has passed, it is ready at once.
#[track_caller]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { end: End::At(deadline.ticks()), timer: Timer::default(), site: Location::caller() }
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it frees its timer.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Sleep {
    end: End,
    timer: Timer,
    site: Site,
}

#[derive(Debug)]
enum End {
    After(Duration),
    At(Ticks),
}

impl Sleep {
    /// Starts the sleep if need be, and says whether its time has come.
    pub(crate) fn is_due(&mut self) -> bool {
        let now = ticks_now();
        self.deadline(now) <= now
    }

    /// Gives up the timer but not the deadline.
    pub(crate) fn withdraw(&mut self) {
        if self.timer.cancel() {
            turn::forget_wait(WaitKind::Timer, 0);
        }
    }

    fn deadline(&mut self, now: Ticks) -> Ticks {
        let deadline = match self.end {
            End::After(duration) => ticks_after(now, duration),
            End::At(deadline) => deadline,
        };
        self.end = End::At(deadline);
        deadline
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let must_yield = matches!(self.end, End::After(Duration::ZERO));
        let now = ticks_now();
        let deadline = self.deadline(now);
        if must_yield {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if deadline <= now {
            // A sleep that has waited has yielded already.
            if !self.timer.cancel() {
                ready!(turn::poll_budget(cx));
            }
            return Poll::Ready(());
        }
        self.timer.arm(deadline, cx.waker());
        turn::note_wait(Wait::new(WaitKind::Timer, self.site), cx.waker());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// At most one entry in a clock's store.
#[derive(Debug, Default)]
pub(crate) struct Timer(Option<(SharedStore, usize)>);

impl Timer {
    /// Has `waker` woken at `deadline`. To change the deadline, cancel first.
    pub(crate) fn arm(&mut self, deadline: Ticks, waker: &Waker) {
        if self.redirect(waker) {
            return;
        }
        // A timer that fired is set again: its clock was closed, or it fired since the caller looked.
        self.cancel();
        if deadline != NEVER {
            self.0 = Some(clock::register(deadline, waker));
        }
    }

    /// If the timer is set and has not fired, has it wake `waker` instead, and says so.
    pub(crate) fn redirect(&mut self, waker: &Waker) -> bool {
        let Some((store, key)) = &self.0 else { return false };
        let mut store = store.lock();
        let slot = store.waker_mut(*key);
        let is_set = slot.is_some();
        let _stale = is_set.then(|| unwind::replace_waker(slot, waker));
        drop(store);
        is_set
    }

    /// Frees the entry, and says whether there was one.
    #[inline]
    pub(crate) fn cancel(&mut self) -> bool {
        let Some((store, key)) = self.0.take() else { return false };
        let _waker = store.lock().remove(key);
        true
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.cancel();
    }
}
