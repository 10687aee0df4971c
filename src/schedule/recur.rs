//! Retrying and repeating a task.

use std::fmt::Debug;
use std::panic::Location;
use std::time::Duration;

use super::{Recurrence, Schedule, Task};
use crate::cause::{Cause, Defect, Origin};
use crate::fiber::Effect;
use crate::future::{checkpoint, named, pending_stop};
use crate::support::site::Site;
use crate::support::unwind;
use crate::time::sleep_from;

impl<A: Send + 'static, E: Debug + Send + 'static> Task<A, E> {
    /// Runs the task until it succeeds, waiting between runs as `schedule` says. If that stops, it
    /// fails with the last error.
    ///
    /// Only typed errors are retried: not defects, and not interruption.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering};
    /// use std::time::Duration;
    /// use fibrant::{Schedule, Task, testing::TestRuntime};
    ///
    /// static CALLS: AtomicU32 = AtomicU32::new(0);
    /// let flaky = Task::new(|| async {
    ///     if CALLS.fetch_add(1, Ordering::Relaxed) < 2 { Err("busy") } else { Ok("done") }
    /// });
    /// let backoff = Schedule::exponential(Duration::from_millis(100)).jittered().max_attempts(5);
    /// assert_eq!(TestRuntime::new(0).block_on(flaky.retry(backoff)), Ok("done"));
    /// ```
    #[track_caller]
    pub fn retry(&self, schedule: Schedule<E>) -> Effect<A, E> {
        let task = self.clone();
        Effect::step(Location::caller(), move |run| retry(task, schedule.start(), run.site))
    }

    /// Runs the task again and again, waiting between runs as `schedule` says. It returns the first
    /// failure, or the last value once `schedule` stops.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::sync::Ref;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Schedule, Task};
    ///
    /// let progress = Ref::new(0);
    /// let poll = Task::<u32>::new(move || {
    ///     progress.update_effect(|done| {
    ///         *done += 25;
    ///         *done
    ///     })
    /// });
    /// let until_done = Schedule::spaced(Duration::from_secs(1)).when(|done| *done < 100);
    /// assert_eq!(TestRuntime::new(0).block_on(poll.repeat(until_done)), Ok(100));
    /// ```
    #[track_caller]
    pub fn repeat(&self, schedule: Schedule<A>) -> Effect<A, E> {
        let task = self.clone();
        Effect::step(Location::caller(), move |run| repeat(task, schedule.start(), run.site))
    }
}

impl<E: 'static> Schedule<E> {
    /// Calls `attempt` and awaits the result, again and again, until it succeeds. If this schedule
    /// stops first, it returns the last error.
    ///
    /// `attempt` may borrow. Panics and interruption are not retried. This is [`Task::retry`] for
    /// [code that borrows](crate::future). For an attempt that borrows mutably, write a loop with
    /// [`Recurrence::wait`].
    ///
    /// Once the caller has been asked to stop, no attempt starts and the `.await` never returns. An
    /// attempt that is running then may still end it with a value or with the schedule's last error.
    /// Under a timeout that has expired, any error of that attempt is the last, so the timeout can give it.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// # futures::executor::block_on(async {
    /// let mut replies = [Err("busy"), Ok("done")].into_iter();
    /// let backoff = Schedule::exponential(Duration::from_millis(1)).max_attempts(5);
    /// assert_eq!(backoff.retry(|| std::future::ready(replies.next().unwrap())).await, Ok("done"));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// It is as safe to drop as one attempt is.
    #[track_caller]
    pub fn retry<A, I, F>(
        &self,
        mut attempt: impl FnMut() -> I,
    ) -> impl Future<Output = Result<A, E>>
    where
        I: IntoFuture<Output = Result<A, E>, IntoFuture = F>,
        F: Future<Output = Result<A, E>>,
    {
        let site = Location::caller();
        named("Schedule::retry", site, async move {
            let mut recurrence = self.start();
            loop {
                checkpoint(site).await;
                let delay = match attempt().await {
                    Ok(value) => return Ok(value),
                    // A timeout promises its caller the result of work that ends while it is stopped.
                    Err(error) if is_timing_out(site) => return Err(error),
                    Err(error) => recurrence.next_delay(&error).ok_or(error)?,
                };
                sleep_from(delay, site).await;
            }
        })
    }
}

fn is_timing_out(site: Site) -> bool {
    pending_stop(site).is_some_and(|why| why.origin() == Origin::Timeout)
}

fn retry<A, E>(task: Task<A, E>, mut schedule: Recurrence<E>, site: Site) -> Effect<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    task.run().then(site, move |exit, run| {
        let cause = match exit.map_err(|cause| run.offer(cause)) {
            Ok(value) => return Effect::succeed(value),
            Err(Ok(cause)) if !cause.has_defect() => cause,
            Err(Ok(cause) | Err(cause)) => return Effect::done(Err(cause)),
        };
        let delay = unwind::catch(|| cause.failure().and_then(|error| schedule.next_delay(error)));
        again_or_fail(delay, cause, site, move || retry(task, schedule, site))
    })
}

/// Acts on what a schedule said of `cause`. If it panicked, the cause is kept beside the defect.
pub(crate) fn again_or_fail<A, E>(
    delay: Result<Option<Duration>, unwind::Payload>,
    cause: Cause<E>,
    site: Site,
    again: impl FnOnce() -> Effect<A, E> + Send + 'static,
) -> Effect<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    match delay {
        Ok(Some(delay)) => Effect::from_future(sleep_from(delay, site)).bind(site, |()| again()),
        Ok(None) => Effect::done(Err(cause)),
        Err(payload) => {
            Effect::done(Err(cause.then(Defect::from_panic(payload, site).into_cause())))
        }
    }
}

fn repeat<A, E>(task: Task<A, E>, mut schedule: Recurrence<A>, site: Site) -> Effect<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    task.run().bind(site, move |value| match schedule.next_delay(&value) {
        Some(delay) => Effect::from_future(sleep_from(delay, site))
            .bind(site, move |()| repeat(task, schedule, site)),
        None => Effect::succeed(value),
    })
}
