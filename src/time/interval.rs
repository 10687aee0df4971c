//! Ticks at a steady rate.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::{FusedStream, Stream};

use super::clock::{ticks_after, ticks_now};
use super::{Instant, Sleep, sleep_from};

/// Lateness that is put down to the timer. Without it, `Delay` would drift a little at every tick.
const TOLERANCE: Duration = Duration::from_millis(5);

/// Ticks every `period`. The first tick is at once, and the others count from when it is first asked for.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, interval, now, testing::TestRuntime};
///
/// let seconds = TestRuntime::new(0).block_on(Effect::<_>::from_future(async {
///     let (start, mut every_minute) = (now(), interval(Duration::from_secs(60)));
///     let mut seconds = Vec::new();
///     for _ in 0..3 {
///         seconds.push((every_minute.tick().await - start).as_secs());
///     }
///     seconds
/// }));
/// assert_eq!(seconds, Ok(vec![0, 60, 120]));
/// ```
///
/// # Panics
/// If `period` is zero.
///
/// # Cancel safety
/// [`tick`](Interval::tick) and the stream's `next()` are cancel safe.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    assert!(!period.is_zero(), "the `period` of an interval must not be zero");
    let sleep = sleep_from(Duration::ZERO, Location::caller());
    Interval { sleep, period, missed: MissedTickBehavior::default() }
}

/// Ticks at `start`, and then every `period`.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, interval_at, testing::TestRuntime};
///
/// let (runtime, minute) = (TestRuntime::new(0), Duration::from_secs(60));
/// let first = runtime.now() + minute;
/// let mut ticks = interval_at(first, minute);
/// let due = Effect::infallible(async move { [ticks.tick().await, ticks.tick().await] });
/// assert_eq!(runtime.block_on(due), Ok([first, first + minute]));
/// ```
///
/// # Panics
/// If `period` is zero.
///
/// # Cancel safety
/// As for [`interval`].
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    let mut interval = interval(period);
    interval.reset_at(start);
    interval
}

/// What an [`Interval`] does after a tick that was taken late.
///
/// The examples are for a period of 10, where the tick that was due at 10 is taken at 35.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MissedTickBehavior {
    /// Gives the missed ticks at once, to catch up: the next are at 35, 35, 40 and 50.
    #[default]
    Burst,
    /// Counts the period from the late tick: the next are at 45 and 55.
    ///
    /// A tick counts as late after 5 ms, or after one period if that is less.
    Delay,
    /// Drops the missed ticks and keeps the beat: the next are at 40 and 50.
    Skip,
}

/// The ticks of [`interval`] or [`interval_at`]. It is an endless [`Stream`], and a
/// [`Source`](crate::select::Source).
#[derive(Debug)]
#[must_use = "an interval does nothing unless its ticks are awaited"]
pub struct Interval {
    /// Ends at the next tick.
    pub(crate) sleep: Sleep,
    period: Duration,
    missed: MissedTickBehavior,
}

impl Interval {
    /// Waits for the next tick, and gives the time at which it was due.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::interval;
    ///
    /// # futures::executor::block_on(async {
    /// let period = Duration::from_millis(1);
    /// let mut ticks = interval(period);
    /// let first = ticks.tick().await;
    /// assert_eq!(ticks.tick().await, first + period);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// A wait that is dropped has taken no tick.
    pub fn tick(&mut self) -> Tick<'_> {
        Tick(self)
    }

    /// [`tick`](Self::tick), for a future or stream that is written by hand.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        // Started here, since a sleep of zero that starts itself yields first.
        self.sleep.start();
        Pin::new(&mut self.sleep).poll(cx).map(|()| self.take_tick())
    }

    /// Puts the next tick one period from now.
    pub fn reset(&mut self) {
        self.reset_after(self.period);
    }

    /// Makes the next tick due now.
    pub fn reset_immediately(&mut self) {
        self.reset_after(Duration::ZERO);
    }

    /// Puts the next tick `delay` from now.
    pub fn reset_after(&mut self, delay: Duration) {
        self.sleep.restart(delay);
    }

    /// Puts the next tick at `deadline`.
    pub fn reset_at(&mut self, deadline: Instant) {
        self.sleep.reset(deadline);
    }

    /// The time between ticks.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// What it does after a tick that was taken late.
    pub fn missed_tick_behavior(&self) -> MissedTickBehavior {
        self.missed
    }

    /// Sets what it does after a tick that was taken late. The default is to burst.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, MissedTickBehavior, interval, sleep, testing::TestRuntime};
    ///
    /// let next = TestRuntime::new(0).block_on(Effect::infallible(async {
    ///     let mut ticks = interval(Duration::from_secs(10));
    ///     ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ///     let start = ticks.tick().await;
    ///     sleep(Duration::from_secs(35)).await;
    ///     ticks.tick().await; // the late one
    ///     ticks.tick().await - start
    /// }));
    /// assert_eq!(next, Ok(Duration::from_secs(40)));
    /// ```
    pub fn set_missed_tick_behavior(&mut self, behavior: MissedTickBehavior) {
        self.missed = behavior;
    }

    /// Moves on from the tick that is due, and gives its time.
    pub(crate) fn take_tick(&mut self) -> Instant {
        let due = self.sleep.start();
        let late = ticks_now().saturating_sub(due);
        let period = ticks_after(0, self.period);
        let shift = match self.missed {
            MissedTickBehavior::Delay if late >= ticks_after(0, TOLERANCE).min(period) => late,
            MissedTickBehavior::Burst | MissedTickBehavior::Delay => 0,
            MissedTickBehavior::Skip => late - late % period,
        };
        self.sleep.reset_to((due + shift).saturating_add(period));
        Instant::from_ticks(due)
    }
}

impl Stream for Interval {
    type Item = Instant;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Instant>> {
        self.get_mut().poll_tick(cx).map(Some)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::MAX, None)
    }
}

impl FusedStream for Interval {
    fn is_terminated(&self) -> bool {
        false
    }
}

/// The future of [`Interval::tick`]. It is also a [`Source`](crate::select::Source).
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Tick<'a>(pub(crate) &'a mut Interval);

impl Future for Tick<'_> {
    type Output = Instant;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Instant> {
        self.get_mut().0.poll_tick(cx)
    }
}

impl Drop for Tick<'_> {
    fn drop(&mut self) {
        self.0.sleep.withdraw();
    }
}
