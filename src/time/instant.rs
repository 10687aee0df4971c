use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::time::Duration;

use super::clock::{ORIGIN, Ticks, ticks_at, ticks_now};

/// A moment on the runtime's clock, which is virtual under
/// [`TestRuntime`](crate::testing::TestRuntime) and on a paused tokio runtime.
///
/// It converts to and from [`std::time::Instant`] and, with the feature `tokio`, tokio's `Instant`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(std::time::Instant);

/// The current time, on the clock of the calling code.
///
/// Code that builds an effect runs outside the runtime. So for virtual time, call this inside the effect.
///
/// ```
/// let start = fibrant::now();
/// assert!(fibrant::now() >= start);
/// ```
pub fn now() -> Instant {
    Instant::from_ticks(ticks_now())
}

impl Instant {
    /// The current time, as [`now`] gives it.
    pub fn now() -> Self {
        now()
    }

    /// The time since this moment, or zero if it lies ahead.
    pub fn elapsed(&self) -> Duration {
        now().duration_since(*self)
    }

    /// The time from `earlier` to this moment, or zero if `earlier` is later.
    pub fn duration_since(&self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }

    /// The moment `duration` later, if it can be represented.
    pub fn checked_add(&self, duration: Duration) -> Option<Self> {
        self.0.checked_add(duration).map(Self)
    }

    /// The moment `duration` earlier, if it can be represented.
    pub fn checked_sub(&self, duration: Duration) -> Option<Self> {
        self.0.checked_sub(duration).map(Self)
    }

    pub(crate) fn from_ticks(ticks: Ticks) -> Self {
        Self(*ORIGIN + Duration::from_nanos(ticks))
    }

    pub(crate) fn ticks(self) -> Ticks {
        ticks_at(self.0)
    }
}

impl From<std::time::Instant> for Instant {
    fn from(instant: std::time::Instant) -> Self {
        Self(instant)
    }
}

impl From<Instant> for std::time::Instant {
    fn from(instant: Instant) -> Self {
        instant.0
    }
}

#[cfg(feature = "tokio")]
impl From<tokio::time::Instant> for Instant {
    fn from(instant: tokio::time::Instant) -> Self {
        Self(instant.into_std())
    }
}

#[cfg(feature = "tokio")]
impl From<Instant> for tokio::time::Instant {
    fn from(instant: Instant) -> Self {
        Self::from_std(instant.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        self.0 += duration;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0 - duration)
    }
}

impl SubAssign<Duration> for Instant {
    fn sub_assign(&mut self, duration: Duration) {
        self.0 -= duration;
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.duration_since(earlier)
    }
}
