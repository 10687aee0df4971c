use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Recurrence;
use crate::support::random;

/// Given how the last run ended and when, the delay before the next.
pub(super) type Decide<T> = Box<dyn FnMut(&T, LastRun) -> Option<Duration> + Send>;

/// The times of the last run, counted from the start of the first.
#[derive(Clone, Copy)]
pub(super) struct LastRun {
    /// When it was to start. In a combination, this tells a schedule whether its own delay was taken.
    pub(super) planned: Duration,
    pub(super) ended: Duration,
}

/// When to run a [`Task`](crate::Task) again, and when to stop.
///
/// After each run it decides from a `T`: the error for [`retry`](crate::Task::retry), the value for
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
#[doc(alias("backoff", "RetryPolicy"))]
#[must_use = "a schedule does nothing until it is given to `retry` or `repeat`"]
pub struct Schedule<T>(Arc<dyn Fn() -> Decide<T> + Send + Sync>);

impl<T: 'static> Schedule<T> {
    /// A schedule of your own. For each use, `start` makes a closure. After each run, that is given how
    /// the run ended and the time since the use began, and answers with a delay, or `None` to stop.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// // Waits as long as the server asks, and stops if it does not say.
    /// let retry_after =
    ///     Schedule::from_fn(|| |seconds: &Option<u64>, _| seconds.map(Duration::from_secs));
    /// let mut retries = retry_after.start();
    /// assert_eq!(retries.next_delay(&Some(30)), Some(Duration::from_secs(30)));
    /// assert_eq!(retries.next_delay(&None), None);
    /// ```
    pub fn from_fn<F>(start: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: FnMut(&T, Duration) -> Option<Duration> + Send + 'static,
    {
        Self::new(move || {
            let mut decide = start();
            move |last: &T, run: LastRun| decide(last, run.ended)
        })
    }

    fn new<F>(start: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: FnMut(&T, LastRun) -> Option<Duration> + Send + 'static,
    {
        Self(Arc::new(move || Box::new(start())))
    }

    /// Begins a use of the schedule. Elapsed time counts from here.
    pub fn start(&self) -> Recurrence<T> {
        Recurrence::new((self.0)())
    }

    /// Again at once, without end.
    pub fn forever() -> Self {
        Self::spaced(Duration::ZERO)
    }

    /// Again at once, `times` more times.
    ///
    /// ```
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::recurs(2).start();
    /// assert_eq!(std::iter::from_fn(|| retries.next_delay(&())).count(), 2);
    /// ```
    pub fn recurs(times: u64) -> Self {
        Self::forever().max_attempts(times.saturating_add(1))
    }

    /// `delay` between the end of one run and the start of the next.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::spaced(Duration::from_secs(5)).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [5, 5, 5]);
    /// ```
    pub fn spaced(delay: Duration) -> Self {
        Self::from_fn(move || move |_: &T, _| Some(delay))
    }

    /// A run at every multiple of `period`, however long each takes. After a run that overshoots, the
    /// next starts at once, and the other missed ones are skipped.
    ///
    /// Combined with another schedule, it keeps to those multiples. A run that starts early does
    /// not count for the next one, and a run that starts late counts for all that it missed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, Schedule, Task, testing::TestRuntime};
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// let work = Task::<()>::new(|| Effect::unit().delay(Duration::from_secs(3)));
    /// runtime
    ///     .block_on(work.repeat(Schedule::fixed(Duration::from_secs(10)).max_attempts(3)))
    ///     .unwrap();
    /// assert_eq!(runtime.now() - start, Duration::from_secs(23)); // runs began at 0, 10 and 20
    /// ```
    pub fn fixed(period: Duration) -> Self {
        let period = period.as_nanos().max(1);
        Self::new(move || {
            let mut due = 0;
            move |_: &T, run: LastRun| {
                let planned = run.planned.as_nanos();
                due = due.max(planned - planned % period + period);
                Some(from_nanos(due.saturating_sub(run.ended.as_nanos())))
            }
        })
    }

    /// Delays of `base`, twice that, four times that, and so on.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::exponential(Duration::from_secs(1)).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [1, 2, 4, 8]);
    /// ```
    pub fn exponential(base: Duration) -> Self {
        Self::exponential_by(base, 2.0)
    }

    /// Delays that start at `base`, each `factor` times the one before.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::exponential_by(Duration::from_secs(1), 3.0).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [1, 3, 9]);
    /// ```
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
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::fibonacci(Duration::from_secs(1)).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [1, 1, 2, 3, 5]);
    /// ```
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
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::spaced(Duration::from_secs(10)).jittered().start();
    /// assert!((5..=15).contains(&retries.next_delay(&()).unwrap().as_secs()));
    /// ```
    pub fn jittered(self) -> Self {
        Self::new(move || {
            let mut inner = (self.0)();
            let (mut asked_for, mut moved_to) = (Duration::ZERO, Duration::ZERO);
            move |last: &T, mut run: LastRun| {
                // A run that was moved forward is still the one that `inner` asked for.
                if run.planned >= moved_to {
                    run.planned = run.planned.max(asked_for);
                }
                let delay = inner(last, run)?;
                let jittered = scale(delay, 0.5 + random::fraction());
                asked_for = run.ended.saturating_add(delay);
                moved_to = run.ended.saturating_add(jittered);
                Some(jittered)
            }
        })
    }

    /// Calls `f` before each delay, with how the last run ended and the delay. It is not called when the
    /// schedule stops.
    ///
    /// `f` sees what this schedule decides. Add it last, or a later [`jittered`](Self::jittered) or
    /// [`max_attempts`](Self::max_attempts) may change that delay or leave it out.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let backoff = Schedule::exponential(Duration::from_secs(1))
    ///     .max_attempts(5)
    ///     .inspect(|error: &&str, delay| eprintln!("{error}; trying again in {delay:?}"));
    /// assert_eq!(backoff.start().next_delay(&"busy"), Some(Duration::from_secs(1)));
    /// ```
    #[doc(alias("notify", "onDecision", "tap"))]
    pub fn inspect(self, f: impl Fn(&T, Duration) + Send + Sync + 'static) -> Self {
        self.adjust(move |delay, last, _| {
            f(last, delay);
            Some(delay)
        })
    }

    /// Shortens any delay above `cap` to it.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries =
    ///     Schedule::exponential(Duration::from_secs(1)).max_delay(Duration::from_secs(3)).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [1, 2, 3, 3]);
    /// ```
    pub fn max_delay(self, cap: Duration) -> Self {
        self.adjust(move |delay, _, _| Some(delay.min(cap)))
    }

    /// Stops after `attempts` runs, counting the first.
    ///
    /// ```
    /// use fibrant::Schedule;
    ///
    /// # futures::executor::block_on(async {
    /// let mut calls = 0;
    /// let result = Schedule::forever()
    ///     .max_attempts(3)
    ///     .retry(|| {
    ///         calls += 1;
    ///         async { Err::<(), _>("busy") }
    ///     })
    ///     .await;
    /// assert_eq!((result, calls), (Err("busy"), 3));
    /// # });
    /// ```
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
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Schedule, Task, testing::TestRuntime};
    ///
    /// let patience =
    ///     Schedule::spaced(Duration::from_secs(4)).max_elapsed(Duration::from_secs(10));
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// assert!(
    ///     runtime.block_on(Task::new(|| async { Err::<(), _>("busy") }).retry(patience)).is_err()
    /// );
    /// assert_eq!(runtime.now() - start, Duration::from_secs(8));
    /// ```
    #[doc(alias = "upTo")]
    pub fn max_elapsed(self, limit: Duration) -> Self {
        self.adjust(move |delay, _, elapsed| {
            (elapsed.saturating_add(delay) <= limit).then_some(delay)
        })
    }

    /// Goes on only while `condition` holds of the last error or value.
    ///
    /// ```
    /// use fibrant::Schedule;
    ///
    /// # futures::executor::block_on(async {
    /// let mut replies = [Err(503), Err(404), Ok("page")].into_iter();
    /// let transient = Schedule::forever().when(|status| *status == 503);
    /// assert_eq!(transient.retry(|| std::future::ready(replies.next().unwrap())).await, Err(404));
    /// # });
    /// ```
    #[doc(alias("whileInput", "recurWhile", "retry_if"))]
    pub fn when(self, condition: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.adjust(move |delay, last, _| condition(last).then_some(delay))
    }

    /// Goes on while both do, with the longer delay.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::exponential(Duration::from_secs(1))
    ///     .both(Schedule::spaced(Duration::from_secs(3)))
    ///     .start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [3, 3, 4, 8]);
    /// ```
    #[doc(alias = "intersect")]
    pub fn both(self, other: Self) -> Self {
        Self::new(move || {
            let (mut left, mut right) = ((self.0)(), (other.0)());
            move |last: &T, run| Some(left(last, run)?.max(right(last, run)?))
        })
    }

    /// Goes on while either does, with the shorter delay. A side that has stopped stays stopped.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries = Schedule::exponential(Duration::from_secs(1))
    ///     .either(Schedule::spaced(Duration::from_secs(3)))
    ///     .start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [1, 2, 3, 3]);
    /// ```
    #[doc(alias = "union")]
    pub fn either(self, other: Self) -> Self {
        Self::new(move || {
            let mut sides = [Some((self.0)()), Some((other.0)())];
            move |last: &T, run| sides.iter_mut().filter_map(|side| ask(side, last, run)).min()
        })
    }

    /// Follows this schedule until it stops, and then `next`, whose elapsed time counts from there.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// let mut retries =
    ///     Schedule::recurs(2).then(Schedule::spaced(Duration::from_secs(60))).start();
    /// let seconds = std::array::from_fn(|_| retries.next_delay(&()).unwrap().as_secs());
    /// assert_eq!(seconds, [0, 0, 60, 60]);
    /// ```
    #[doc(alias = "andThen")]
    pub fn then(self, next: Self) -> Self {
        Self::new(move || {
            let (mut first, mut second, mut switched_at) = (Some((self.0)()), (next.0)(), None);
            move |last: &T, run: LastRun| {
                ask(&mut first, last, run).or_else(|| {
                    let planned =
                        switched_at.map_or(Duration::ZERO, |at| run.planned.saturating_sub(at));
                    let ended = run.ended.saturating_sub(*switched_at.get_or_insert(run.ended));
                    second(last, LastRun { planned, ended })
                })
            }
        })
    }

    fn adjust(
        self,
        f: impl Fn(Duration, &T, Duration) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        let f = Arc::new(f);
        Self::new(move || {
            let (mut inner, f) = ((self.0)(), Arc::clone(&f));
            move |last: &T, run: LastRun| f(inner(last, run)?, last, run.ended)
        })
    }
}

/// Asks a schedule that may have stopped, and forgets it when it does.
fn ask<T>(side: &mut Option<Decide<T>>, last: &T, run: LastRun) -> Option<Duration> {
    let delay = side.as_mut()?(last, run);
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
