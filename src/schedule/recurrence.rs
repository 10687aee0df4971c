//! One use of a schedule.

use std::fmt;
use std::panic::Location;
use std::time::Duration;

use super::policy::{Decide, LastRun};
use crate::future::{checkpoint, named};
use crate::time::{Instant, now, sleep_from};

/// One use of a [`Schedule`](super::Schedule), for loops of your own.
pub struct Recurrence<T> {
    decide: Decide<T>,
    start: Instant,
    planned: Duration,
}

impl<T> Recurrence<T> {
    pub(super) fn new(decide: Decide<T>) -> Self {
        Self { decide, start: now(), planned: Duration::ZERO }
    }

    /// The delay before the next run, given how the last one ended. `None` means stop.
    pub fn next_delay(&mut self, last: &T) -> Option<Duration> {
        let ended = self.start.elapsed();
        let delay = (self.decide)(last, LastRun { planned: self.planned, ended })?;
        self.planned = ended.saturating_add(delay);
        Some(delay)
    }

    /// Sleeps for the next delay or, if the schedule stops, gives `last` back.
    ///
    /// A loop with this can retry what [`Schedule::retry`](super::Schedule::retry) cannot, such as a method of `&mut self`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Schedule;
    ///
    /// # struct Connection(u32);
    /// # impl Connection {
    /// #     async fn send(&mut self) -> Result<(), &'static str> {
    /// #         self.0 += 1;
    /// #         if self.0 < 3 { Err("busy") } else { Ok(()) }
    /// #     }
    /// # }
    /// # futures::executor::block_on(async {
    /// # let mut connection = Connection(0);
    /// let mut retries = Schedule::exponential(Duration::from_millis(1)).max_attempts(5).start();
    /// while let Err(error) = connection.send().await {
    ///     retries.wait(error).await?;
    /// }
    /// # Ok::<_, &str>(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    /// `last`, and only because the schedule has stopped. If the caller has been asked to stop, the
    /// `.await` never returns.
    ///
    /// # Cancel safety
    /// Dropping it drops `last`. A delay that has begun still counts as one of the schedule's.
    #[track_caller]
    pub fn wait(&mut self, last: T) -> impl Future<Output = Result<(), T>> {
        let site = Location::caller();
        named("Recurrence::wait", site, async move {
            checkpoint(site).await;
            let delay = self.next_delay(&last).ok_or(last)?;
            sleep_from(delay, site).await;
            Ok(())
        })
    }
}

impl<T> fmt::Debug for Recurrence<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recurrence").field("start", &self.start).finish_non_exhaustive()
    }
}
