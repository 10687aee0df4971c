use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::support::random;
use crate::time::{Instant, now};

/// Given how the last run ended and the time since the first began, the delay before the next.
type Decide<T> = Box<dyn FnMut(&T, Duration) -> Option<Duration> + Send>;

/// When to run a [`Task`](crate::Task) again, and when to stop.
///
/// After each run it is shown a `T`: the error for [`retry`](crate::Task::retry), the value for
/// [`repeat`](crate::Task::repeat). It is a description, so each use starts afresh. Delays saturate
/// rather than overflow.
///
/// ```
/// use std::time::Duration;
/// use fibrant::Schedule;
///
/// let backoff = Schedule::exponential(Duration::from_secs(1))
///     .max_delay(Duration::from_secs(5))
///     .max_attempts(5)
///     .when(|status: &u16| *status == 503);
/// let mut retries = backoff.start();
/// let delays: Vec<u64> = std::iter::from_fn(|| retries.next_delay(&503)).map(|d| d.as_secs()).collect();
/// assert_eq!(delays, [1, 2, 4, 5]);
/// assert_eq!(backoff.start().next_delay(&404), None);
/// ```
#[must_use = "a schedule does nothing until it is given to `retry` or `repeat`"]
pub struct Schedule<T>(Arc<dyn Fn() -> Decide<T> + Send + Sync>);

/// One use of a [`Schedule`], for loops of your own.
pub struct Recurrence<T> {
    decide: Decide<T>,
    start: Instant,
}

impl<T> Recurrence<T> {
    /// The delay before the next run, given how the last one ended. `None` means stop.
    pub fn next_delay(&mut self, last: &T) -> Option<Duration> {
        (self.decide)(last, self.start.elapsed())
    }
}

impl<T: 'static> Schedule<T> {
    /// A schedule of your own. For each use, `start` makes a closure. After each run, that is given how
    /// the run ended and the time since the use began, and answers with a delay, or `None` to stop.
    pub fn from_fn<F>(start: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: FnMut(&T, Duration) -> Option<Duration> + Send + 'static,
    {
        Self(Arc::new(move || Box::new(start())))
    }

    /// Begins a use of the schedule. Elapsed time counts from here.
    pub fn start(&self) -> Recurrence<T> {
        Recurrence { decide: (self.0)(), start: now() }
    }

    /// Again at once, without end.
    pub fn forever() -> Self {
        Self::spaced(Duration::ZERO)
    }

    /// Again at once, `times` more times.
    pub fn recurs(times: u64) -> Self {
        Self::forever().max_attempts(times.saturating_add(1))
    }

    /// `delay` between the end of one run and the start of the next.
    pub fn spaced(delay: Duration) -> Self {
        Self::from_fn(move || move |_: &T, _| Some(delay))
    }

    /// A run at every multiple of `period`, however long each takes. After a run that overshoots, the
    /// next starts at once, and the other missed ones are skipped.
    pub fn fixed(period: Duration) -> Self {
        let period = period.as_nanos().max(1);
        Self::from_fn(move || {
            let mut due = 0;
            move |_: &T, elapsed: Duration| {
                let elapsed = elapsed.as_nanos();
                due = (due + period).max(elapsed - elapsed % period);
                Some(from_nanos(due.saturating_sub(elapsed)))
            }
        })
    }

    /// Delays of `base`, twice that, four times that, and so on.
    pub fn exponential(base: Duration) -> Self {
        Self::exponential_by(base, 2.0)
    }

    /// Delays that start at `base`, each `factor` times the one before.
    ///
    /// # Panics
    /// If `factor` is negative or not finite.
    #[track_caller]
    pub fn exponential_by(base: Duration, factor: f64) -> Self {
        assert!(
            factor.is_finite() && factor >= 0.0,
            "`factor` must be finite and not negative, but is {factor}"
        );
        Self::from_fn(move || {
            let mut next = base;
            move |_: &T, _| {
                let following = scale(next, factor);
                Some(std::mem::replace(&mut next, following))
            }
        })
    }

    /// Delays of 1, 1, 2, 3, 5, … times `base`.
    pub fn fibonacci(base: Duration) -> Self {
        Self::from_fn(move || {
            let (mut last, mut next) = (Duration::ZERO, base);
            move |_: &T, _| {
                (last, next) = (next, next.saturating_add(last));
                Some(last)
            }
        })
    }

    /// Scales each delay by a random factor between 0.5 and 1.5, so that clients spread out.
    pub fn jittered(self) -> Self {
        self.adjust(|delay, _, _| Some(scale(delay, 0.5 + random::fraction())))
    }

    /// Shortens any delay above `cap` to it.
    pub fn max_delay(self, cap: Duration) -> Self {
        self.adjust(move |delay, _, _| Some(delay.min(cap)))
    }

    /// Stops after `attempts` runs, counting the first.
    ///
    /// # Panics
    /// If `attempts` is zero, as the first run always happens.
    #[track_caller]
    pub fn max_attempts(self, attempts: u64) -> Self {
        assert!(attempts > 0, "`attempts` counts the first run, so it must be at least 1");
        self.both(Self::from_fn(move || {
            let mut further = 1..attempts;
            move |_: &T, _| further.next().map(|_| Duration::ZERO)
        }))
    }

    /// Stops rather than start a run later than `limit` after the first began.
    pub fn max_elapsed(self, limit: Duration) -> Self {
        self.adjust(move |delay, _, elapsed| {
            (elapsed.saturating_add(delay) <= limit).then_some(delay)
        })
    }

    /// Goes on only while `condition` holds of the last error or value.
    pub fn when(self, condition: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.adjust(move |delay, last, _| condition(last).then_some(delay))
    }

    /// Goes on while both do, with the longer delay.
    pub fn both(self, other: Self) -> Self {
        Self::from_fn(move || {
            let (mut left, mut right) = ((self.0)(), (other.0)());
            move |last: &T, elapsed| Some(left(last, elapsed)?.max(right(last, elapsed)?))
        })
    }

    /// Goes on while either does, with the shorter delay. A side that has stopped stays stopped.
    pub fn either(self, other: Self) -> Self {
        Self::from_fn(move || {
            let mut sides = [Some((self.0)()), Some((other.0)())];
            move |last: &T, elapsed| {
                sides.iter_mut().filter_map(|side| ask(side, last, elapsed)).min()
            }
        })
    }

    /// Follows this schedule until it stops, and then `next`, whose elapsed time counts from there.
    pub fn then(self, next: Self) -> Self {
        Self::from_fn(move || {
            let (mut first, mut second, mut switched_at) = (Some((self.0)()), (next.0)(), None);
            move |last: &T, elapsed: Duration| {
                ask(&mut first, last, elapsed).or_else(|| {
                    second(last, elapsed.saturating_sub(*switched_at.get_or_insert(elapsed)))
                })
            }
        })
    }

    fn adjust(
        self,
        f: impl Fn(Duration, &T, Duration) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        let f = Arc::new(f);
        Self::from_fn(move || {
            let (mut inner, f) = ((self.0)(), Arc::clone(&f));
            move |last: &T, elapsed| f(inner(last, elapsed)?, last, elapsed)
        })
    }
}

/// Asks a schedule that may have stopped, and forgets it when it does.
fn ask<T>(side: &mut Option<Decide<T>>, last: &T, elapsed: Duration) -> Option<Duration> {
    let delay = side.as_mut()?(last, elapsed);
    side.take_if(|_| delay.is_none());
    delay
}

fn scale(duration: Duration, factor: f64) -> Duration {
    from_nanos((duration.as_nanos() as f64 * factor).round() as u128)
}

fn from_nanos(nanos: u128) -> Duration {
    u64::try_from(nanos).map_or(Duration::MAX, Duration::from_nanos)
}

impl<T> Clone for Schedule<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for Schedule<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Recurrence<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recurrence").field("start", &self.start).finish_non_exhaustive()
    }
}
