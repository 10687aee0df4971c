use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::clock::{Ticks, start_of_wait, ticks_after, ticks_now};
use super::{Instant, Timer};
use crate::support::site::Site;
use crate::turn::{self, Refused, Wait, WaitKind};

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
///
/// # Cancel safety
/// Dropping it loses nothing but the time waited. To keep one deadline over several selects, pass
/// `&mut sleep` to each.
#[doc(alias = "delay")]
#[track_caller]
pub fn sleep(duration: Duration) -> Sleep {
    sleep_from(duration, Location::caller())
}

/// A sleep that dumps attribute to `site`.
pub(crate) fn sleep_from(duration: Duration, site: Site) -> Sleep {
    Sleep::new(ticks_after(0, duration), false, site)
}

/// Waits until `deadline`. If that has passed, it is ready at once.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, sleep_until, testing::TestRuntime};
///
/// let runtime = TestRuntime::new(0);
/// let deadline = runtime.now() + Duration::from_secs(60);
/// runtime.block_on(Effect::infallible(sleep_until(deadline))).unwrap();
/// assert_eq!(runtime.now(), deadline);
/// ```
///
/// # Cancel safety
/// Dropping it loses nothing.
#[track_caller]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep::new(deadline.ticks(), true, Location::caller())
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it frees its timer.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Sleep {
    /// The deadline once it has started, and its length before.
    ticks: Ticks,
    has_started: bool,
    refused: Refused,
    timer: Timer,
    site: Site,
}

impl Sleep {
    /// When it ends. For a [`sleep`] that has not been polled, that is when it would if it began now.
    pub fn deadline(&self) -> Instant {
        let start = if self.has_started { 0 } else { start_of_wait(ticks_now()) };
        Instant::from_ticks(start.saturating_add(self.ticks))
    }

    /// Whether its deadline has come. A [`sleep`] that has not been polled has none yet.
    pub fn is_elapsed(&self) -> bool {
        self.has_started && self.ticks <= ticks_now()
    }

    /// Moves the deadline, also after the sleep has ended. Whoever is waiting for it need not poll again.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, now, sleep, testing::TestRuntime};
    ///
    /// let waited = TestRuntime::new(0).block_on(Effect::<_>::from_future(async {
    ///     let (start, mut idle) = (now(), sleep(Duration::from_secs(5)));
    ///     (&mut idle).await;
    ///     assert!(idle.is_elapsed());
    ///     idle.reset(idle.deadline() + Duration::from_secs(2));
    ///     idle.await;
    ///     start.elapsed()
    /// }));
    /// assert_eq!(waited, Ok(Duration::from_secs(7)));
    /// ```
    pub fn reset(&mut self, deadline: Instant) {
        self.reset_to(deadline.ticks());
    }

    /// [`reset`](Self::reset) to `duration` from now.
    pub(crate) fn restart(&mut self, duration: Duration) {
        self.reset_to(ticks_after(start_of_wait(ticks_now()), duration));
    }

    pub(super) fn reset_to(&mut self, deadline: Ticks) {
        let is_earlier = deadline < self.ticks;
        (self.ticks, self.has_started) = (deadline, true);
        // The next poll sets the timer, on the poller's clock. One that is too early is left to bring
        // that poll about, so that putting a deadline off again and again costs next to nothing.
        if is_earlier && let Some(waker) = self.timer.take_waker() {
            waker.wake();
        }
    }

    /// Starts the sleep if need be, and gives its deadline.
    pub(super) fn start(&mut self) -> Ticks {
        if !self.has_started {
            self.start_at(ticks_now());
        }
        self.ticks
    }

    /// Starts the sleep if need be, and says whether its time has come.
    pub(crate) fn is_due(&mut self) -> bool {
        // Cleanup that outlives a paused tokio must not wait out, in real time, all that was skipped.
        self.ticks = self.ticks.saturating_sub(self.timer.leave_old_clock());
        let now = ticks_now();
        self.start_at(now);
        self.ticks <= now
    }

    /// Gives up the timer but not the deadline.
    pub(crate) fn withdraw(&mut self) {
        if self.timer.cancel() {
            turn::forget_wait(WaitKind::Timer, 0);
        }
    }

    fn new(ticks: Ticks, has_started: bool, site: Site) -> Self {
        Self { ticks, has_started, refused: Refused::default(), timer: Timer::default(), site }
    }

    fn start_at(&mut self, now: Ticks) {
        if !self.has_started {
            (self.ticks, self.has_started) = (start_of_wait(now).saturating_add(self.ticks), true);
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        let must_yield = !this.has_started && this.ticks == 0;
        let is_due = this.is_due();
        if must_yield {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if is_due {
            // A sleep that has waited has yielded already.
            if !this.timer.cancel() {
                ready!(this.refused.poll_allowed(this.site, cx));
                turn::charge();
            }
            return Poll::Ready(());
        }
        this.timer.arm(this.ticks, cx.waker());
        turn::note_wait(Wait::new(WaitKind::Timer, this.site), cx.waker());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.withdraw();
    }
}
