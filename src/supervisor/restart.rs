//! Children that restart together are a group. One-for-one has a group for each child, and
//! all-for-one a single group.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::cause::Cause;
use crate::fiber::Effect;
use crate::schedule::{Recurrence, Schedule, Task, again_or_fail};
use crate::support::site::Site;
use crate::support::unwind;
use crate::time::{Instant, now};

/// Runs [`Task`]s side by side, and restarts those that fail as a [`Schedule`] says.
///
/// Unlike [`Task::retry`], it restarts after any failure: an error, a defect, or an interruption of
/// the child alone. The schedule decides from the cause. When the schedule stops, the supervisor
/// gives up: it interrupts and awaits the other children, and fails with that cause.
///
/// ```
/// use std::time::Duration;
/// use fibrant::supervisor::Supervisor;
/// use fibrant::{Effect, Schedule, Task, testing::TestRuntime};
///
/// let backoff = Schedule::exponential(Duration::from_secs(1)).max_attempts(3);
/// let services = Supervisor::one_for_one(backoff)
///     .child("cache", Task::new(Effect::never))
///     .child("mailer", Task::new(|| async { Err("no route") }))
///     .on_restart(|cause, delay| eprintln!("again in {delay:?} after {cause}"));
/// let cause = TestRuntime::new(0).block_on(services.run()).unwrap_err();
/// assert_eq!(cause.failure(), Some(&"no route"));
/// ```
#[must_use = "a supervisor does nothing until it is run"]
pub struct Supervisor<E = Infallible> {
    children: Vec<Child<E>>,
    restarts_all: bool,
    schedule: Schedule<Cause<E>>,
    reset_after: Option<Duration>,
    on_restart: Option<Observer<E>>,
}

type Child<E> = (&'static str, Task<(), E>);
type Observer<E> = Arc<dyn Fn(&Cause<E>, Duration) + Send + Sync>;

impl<E: Debug + Send + 'static> Supervisor<E> {
    /// A supervisor that restarts only the child that failed. Each child has its own use of `schedule`.
    pub fn one_for_one(schedule: Schedule<Cause<E>>) -> Self {
        let children = Vec::new();
        Self { children, restarts_all: false, schedule, reset_after: None, on_restart: None }
    }

    /// A supervisor that, when one child fails, interrupts and awaits the others and then restarts
    /// them all, those that had succeeded too. They share one use of `schedule`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::supervisor::Supervisor;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Effect, Schedule, Task, channel};
    ///
    /// let (log, starts) = channel::unbounded();
    /// let reader = Task::new(move || log.send_effect("reader").ignore().widen());
    /// let writer = Task::new(|| Effect::fail("broken pipe").delay(Duration::from_secs(1)));
    /// let link = Supervisor::all_for_one(Schedule::recurs(1))
    ///     .child("reader", reader)
    ///     .child("writer", writer);
    /// assert!(TestRuntime::new(0).block_on(link.run()).is_err());
    /// assert_eq!(starts.len(), 2); // the reader was restarted too
    /// ```
    #[doc(alias = "one_for_all")]
    pub fn all_for_one(schedule: Schedule<Cause<E>>) -> Self {
        Self { restarts_all: true, ..Self::one_for_one(schedule) }
    }

    /// Adds a child. Each of its runs is a fresh fiber, which dumps and causes show as `name`.
    pub fn child(mut self, name: &'static str, task: Task<(), E>) -> Self {
        self.children.push((name, task));
        self
    }

    /// Starts the schedule afresh at a failure that ends a run of at least `healthy`. Without this,
    /// rare failures add up until the schedule stops.
    pub fn reset_after(self, healthy: Duration) -> Self {
        Self { reset_after: Some(healthy), ..self }
    }

    /// Calls `f` with each cause that will be followed by a restart, and the delay before it. Such
    /// a cause counts as handled, so this is the place to log it.
    ///
    /// ```
    /// use fibrant::{Schedule, Task, channel, supervisor::Supervisor};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, restarts) = channel::unbounded();
    /// let mailer = Supervisor::one_for_one(Schedule::recurs(2))
    ///     .child("mailer", Task::new(|| async { Err("no route") }))
    ///     .on_restart(move |cause, _delay| log.try_send(cause.to_string()).unwrap());
    /// assert_eq!(mailer.run().await, Err("no route"));
    /// assert_eq!(restarts.len(), 2);
    /// # });
    /// ```
    pub fn on_restart(self, f: impl Fn(&Cause<E>, Duration) + Send + Sync + 'static) -> Self {
        Self { on_restart: Some(Arc::new(f)), ..self }
    }

    /// Runs the children until all have succeeded or the supervisor gives up.
    ///
    /// However the effect ends, the children have ended first.
    ///
    /// # Cancel safety
    /// Cancelling the effect interrupts the children, whose finalizers still run. None is
    /// restarted.
    #[track_caller]
    pub fn run(&self) -> Effect<(), E> {
        let (supervisor, site) = (Arc::new(self.clone()), Location::caller());
        let size = if self.restarts_all { self.children.len().max(1) } else { 1 };
        let groups: Vec<_> = self.children.chunks(size).map(<[_]>::to_vec).collect();
        let supervise = move |children| {
            let restarts = supervisor.schedule.start();
            Group { supervisor: Arc::clone(&supervisor), children, restarts, site }.run()
        };
        Effect::for_each_par(groups, supervise).map(drop)
    }
}

struct Group<E> {
    supervisor: Arc<Supervisor<E>>,
    children: Vec<Child<E>>,
    restarts: Recurrence<Cause<E>>,
    site: Site,
}

impl<E: Debug + Send + 'static> Group<E> {
    fn run(mut self) -> Effect<(), E> {
        let (started, site) = (now(), self.site);
        let runs =
            Effect::for_each_par(self.children.clone(), |(name, task)| task.run().named(name));
        runs.then(site, move |exit, run| {
            let cause = match exit.map_err(|cause| run.offer(cause)) {
                Ok(_) => return Effect::unit(),
                Err(Ok(cause)) => cause,
                Err(Err(cause)) => return Effect::done(Err(cause)),
            };
            let delay = unwind::catch(|| self.next_delay(&cause, started));
            again_or_fail(delay, cause, site, || self.run())
        })
    }

    fn next_delay(&mut self, cause: &Cause<E>, started: Instant) -> Option<Duration> {
        let Supervisor { schedule, reset_after, on_restart, .. } = &*self.supervisor;
        if reset_after.is_some_and(|healthy| started.elapsed() >= healthy) {
            self.restarts = schedule.start();
        }
        let delay = self.restarts.next_delay(cause)?;
        if let Some(observe) = on_restart {
            observe(cause, delay);
        }
        Some(delay)
    }
}

impl<E> Clone for Supervisor<E> {
    fn clone(&self) -> Self {
        Self {
            children: self.children.clone(),
            schedule: self.schedule.clone(),
            on_restart: self.on_restart.clone(),
            ..*self
        }
    }
}

impl<E> Debug for Supervisor<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.children.iter().map(|(name, _)| name).collect();
        f.debug_struct("Supervisor")
            .field("strategy", &if self.restarts_all { "all-for-one" } else { "one-for-one" })
            .field("children", &names)
            .finish_non_exhaustive()
    }
}
