//! The first of several effects.

use std::convert::identity;
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::panic::Location;

use super::fan_out::{BranchContext, Collector, fan_out};
use super::side::Side;
use crate::cause::{Cause, Exit};
use crate::fiber::{Effect, IntoEffect};
use crate::support::either::Either;

/// # Races
///
/// Each side runs as a fiber. A race returns only after its losers have been interrupted and have
/// ended, which [`disconnect`](Self::disconnect) opts out of. A loser's defect goes to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved), and its late value is dropped: to take from
/// exactly one of several channels, use [`select`](crate::select).
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs both effects in parallel, and returns the first success once the loser has been
    /// interrupted and has cleaned up. If both fail, the cause holds both failures.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let mirror = Effect::fail("down").race(async { Ok("bytes") });
    /// assert_eq!(Runtime::new()?.block_on(mirror), Ok("bytes"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn race(self, other: impl IntoEffect<A, E>) -> Self {
        Self::any([self, other.into_effect()])
    }

    /// Like [`race`](Self::race), but the first to end wins, whether it succeeds or fails.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let health_check = Effect::fail("unhealthy");
    /// assert_eq!(Effect::<(), _>::never().race_first(health_check).await, Err("unhealthy"));
    /// # });
    /// ```
    #[doc(alias("raceFirst", "select"))]
    #[track_caller]
    pub fn race_first(self, other: impl IntoEffect<A, E>) -> Self {
        Self::race_all([self, other.into_effect()])
    }

    /// Like [`race`](Self::race), for values of different types.
    ///
    /// ```
    /// use fibrant::{Effect, Either};
    ///
    /// # futures::executor::block_on(async {
    /// let download = Effect::<Vec<u8>>::never();
    /// let cached = Effect::succeed("stale copy");
    /// assert_eq!(download.race_either(cached).await, Ok(Either::Right("stale copy")));
    /// # });
    /// ```
    #[doc(alias = "raceEither")]
    #[track_caller]
    pub fn race_either<B: Send + 'static>(
        self,
        other: impl IntoEffect<B, E>,
    ) -> Effect<Either<A, B>, E> {
        Effect::any([Side::Left(self), Side::Right(other.into_effect())])
    }

    /// The first of `effects` to succeed. If all fail, the cause holds every failure, in their order.
    /// If there are none, it dies.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let mirrors = [Effect::fail("down"), Effect::never(), Effect::succeed("bytes")];
    /// assert_eq!(Effect::any(mirrors).await, Ok("bytes"));
    /// # });
    /// ```
    #[doc(alias("select_ok", "raceAll"))]
    #[track_caller]
    pub fn any<I: IntoEffect<A, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        fan_out(effects, usize::MAX, identity, Race::new(false), Location::caller())
    }

    /// The first of `effects` to end, whether it succeeds or fails. If there are none, it dies.
    ///
    /// This is [`race_first`](Self::race_first) for a list. For the first success, use [`any`](Self::any).
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let services = [Effect::<(), _>::never(), Effect::fail("mailer crashed"), Effect::never()];
    /// assert_eq!(Effect::race_all(services).await, Err("mailer crashed"));
    /// # });
    /// ```
    #[doc(alias("select_all", "raceAllFirst"))]
    #[track_caller]
    pub fn race_all<I: IntoEffect<A, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        fan_out(effects, usize::MAX, identity, Race::new(true), Location::caller())
    }
}

struct Race<A, E> {
    failure_wins: bool,
    winner: Option<Exit<A, E>>,
    /// Until there is a winner: each failure with its branch, and whether it must not be dropped.
    failures: Vec<(usize, Cause<E>, bool)>,
}

impl<A, E> Race<A, E> {
    fn new(failure_wins: bool) -> Self {
        Self { failure_wins, winner: None, failures: Vec::new() }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Collector<A, E> for Race<A, E> {
    type Output = A;

    const STOPS_AT_SUCCESS: bool = true;

    fn collect(
        &mut self,
        index: usize,
        exit: Exit<A, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        let has_won = exit.is_ok() && self.winner.is_none();
        match exit {
            Ok(value) if has_won => self.winner = Some(Ok(value)),
            Ok(late) => context.branch.dispose(&mut Some(Ok::<A, Cause<E>>(late))),
            Err(cause) if self.winner.is_none() && self.failure_wins && !context.failed_to_stop => {
                self.winner = Some(Err(cause))
            }
            Err(cause) => {
                // Losing handles a plain error, but not a defect or the failure of a finalizer.
                let is_serious = cause.has_defect() || context.failed_to_stop;
                self.failures.push((index, cause, is_serious));
            }
        }
        if self.winner.is_none() {
            return ControlFlow::Continue(());
        }
        let serious = self.failures.drain(..).filter(|(_, _, is_serious)| *is_serious);
        serious.for_each(|(_, cause, _)| context.fiber.record.report(cause));
        // Last, as it runs the user's code, which may panic.
        if has_won {
            context.fiber.merge_from(context.branch);
        }
        ControlFlow::Break(())
    }

    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<A, E>> {
        if branches != Some(self.failures.len()) {
            // The race was stopped while it could still be won, so it has not failed.
            self.failures.retain(|(_, _, is_serious)| *is_serious);
        }
        self.failures.sort_by_key(|(index, _, _)| *index);
        let failures = self.failures.drain(..).map(|(_, cause, _)| cause).reduce(Cause::then);
        self.winner.take().or(failures.map(Err))
    }
}
