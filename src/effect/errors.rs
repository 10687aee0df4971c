//! Converting and handling failures.

use std::any::Any;
use std::fmt::Debug;
use std::panic::Location;

use crate::cause::{Cause, Defect, Erasable, Exit, Origin, Reason};
use crate::fiber::{Effect, IntoEffect, Run, discard};
use crate::support::unwind;

impl Run<'_, '_> {
    /// Lets a handler have `cause`, unless the fiber is interrupted and unmasked.
    pub(crate) fn offer<E>(&self, mut cause: Cause<E>) -> Result<Cause<E>, Cause<E>> {
        if let Some(why) = self.check() {
            return Err(cause.interrupted_by(why));
        }
        if !cause.is_failures_only() {
            cause.stamp(|| self.fiber.record.lineage());
        }
        Ok(cause)
    }

    /// Passes `cause` by a handler that would have changed its type.
    fn skip<H, A, E: Erasable, E2: Any>(&self, handler: H, cause: Cause<E>) -> Effect<A, E2> {
        let mut cause = Some(cause);
        let same = (&mut cause as &mut dyn Any).downcast_mut().and_then(Option::take);
        let retyped =
            same.or_else(|| cause.map(|cause| self.fiber.record.retype(cause.erase(), self.site)));
        Effect::done(discard(
            handler,
            Err(retyped.expect("it has one type or the other")),
            self.site,
        ))
    }
}

/// # Failures
///
/// A *typed* handler gets the first error of type `E`, and is skipped if the cause also holds a defect.
/// No handler of any kind runs while the fiber is interrupted and unmasked. If a skipped handler would
/// have changed the error's type, the error goes to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved).
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Converts each typed error.
    #[track_caller]
    pub fn map_err<E2: Debug + Send + 'static>(
        self,
        mut f: impl FnMut(E) -> E2 + Send + 'static,
    ) -> Effect<A, E2> {
        self.map_failures(move |error| Reason::Fail(f(error)))
    }

    /// Converts the error with `Into`.
    #[track_caller]
    pub fn err_into<E2: Debug + Send + 'static>(self) -> Effect<A, E2>
    where
        E: Into<E2>,
    {
        self.map_err(Into::into)
    }

    /// Shows `f` each typed error.
    #[track_caller]
    pub fn inspect_err(self, mut f: impl FnMut(&E) + Send + 'static) -> Self {
        self.map_err(move |error| {
            f(&error);
            error
        })
    }

    /// Turns typed errors into defects.
    #[track_caller]
    pub fn or_die(self) -> Effect<A> {
        let site = Location::caller();
        self.map_failures(move |error| Reason::Die(Defect::new(format!("{error:?}"), site)))
    }

    #[track_caller]
    fn map_failures<E2: Debug + Send + 'static>(
        self,
        mut f: impl FnMut(E) -> Reason<E2> + Send + 'static,
    ) -> Effect<A, E2> {
        self.then(Location::caller(), move |exit, run| {
            // A panic replaces only the error that it was about.
            let died = |payload| Reason::Die(Defect::from_panic(payload, run.site));
            let exit = exit.map_err(|cause| {
                let mapped =
                    cause.filter_map(|error| Some(unwind::catch(|| f(error)).unwrap_or_else(died)));
                mapped.expect("no reason was removed")
            });
            Effect::done(discard(f, exit, run.site))
        })
    }

    /// Handles a typed error with another effect.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let port = Effect::attempt(|| "http".parse::<u16>()).catch_all(|_| Effect::<_>::succeed(80));
    /// assert_eq!(Runtime::new()?.block_on(port), Ok(80));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn catch_all<E2, I>(self, f: impl FnOnce(E) -> I + Send + 'static) -> Effect<A, E2>
    where
        E2: Debug + Send + 'static,
        I: IntoEffect<A, E2>,
    {
        self.then(Location::caller(), |exit, run| match exit {
            Ok(value) => Effect::done(discard(f, Ok(value), run.site)),
            Err(cause) => match run.offer(cause).and_then(Cause::into_failure) {
                Ok(error) => Effect::built(f(error), run.site),
                Err(cause) => run.skip(f, cause),
            },
        })
    }

    /// Handles any failure with another effect: errors, defects, and the interruption of a joined fiber.
    #[track_caller]
    pub fn catch_cause<E2, I>(self, f: impl FnOnce(Cause<E>) -> I + Send + 'static) -> Effect<A, E2>
    where
        E2: Debug + Send + 'static,
        I: IntoEffect<A, E2>,
    {
        self.then(Location::caller(), |exit, run| match exit {
            Ok(value) => Effect::done(discard(f, Ok(value), run.site)),
            Err(cause) => match run.offer(cause) {
                Ok(cause) => Effect::built(f(cause), run.site),
                Err(cause) => run.skip(f, cause),
            },
        })
    }

    /// Handles a typed error with a value. The error type stays, so that `.await?` still infers.
    #[track_caller]
    pub fn recover(self, f: impl FnOnce(E) -> A + Send + 'static) -> Self {
        self.catch_all(|error| Self::succeed(f(error)))
    }

    /// On a typed error, runs `fallback` instead.
    #[track_caller]
    pub fn or_else<E2: Debug + Send + 'static>(
        self,
        fallback: impl IntoEffect<A, E2>,
    ) -> Effect<A, E2> {
        let fallback = fallback.into_effect();
        self.catch_all(|_| fallback)
    }

    /// Makes one value of either the typed error or the value.
    #[track_caller]
    pub fn fold<B: Send + 'static>(
        self,
        on_failure: impl FnOnce(E) -> B + Send + 'static,
        on_success: impl FnOnce(A) -> B + Send + 'static,
    ) -> Effect<B> {
        self.map(on_success).catch_all(|error| Effect::succeed(on_failure(error)))
    }

    /// Makes one value of either the whole cause or the value.
    #[track_caller]
    pub fn fold_cause<B: Send + 'static>(
        self,
        on_failure: impl FnOnce(Cause<E>) -> B + Send + 'static,
        on_success: impl FnOnce(A) -> B + Send + 'static,
    ) -> Effect<B> {
        self.exit().map(|exit| exit.map_or_else(on_failure, on_success))
    }

    /// Succeeds with this effect's [`Exit`].
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let survivor: Effect<bool> = Effect::new(async {
    ///     let Ok(exit) = Effect::<()>::die("oops").exit().await;
    ///     Ok(exit.is_err())
    /// });
    /// assert_eq!(Runtime::new()?.block_on(survivor), Ok(true));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn exit(self) -> Effect<Exit<A, E>> {
        self.map(Ok).catch_cause(|cause| Effect::succeed(Err(cause)))
    }

    /// Drops the value or the typed error. Defects and interruption still go through.
    #[track_caller]
    pub fn ignore(self) -> Effect<()> {
        self.fold(drop, drop)
    }

    /// Makes the whole cause the typed error, so that `effect.sandbox().await` gives an [`Exit`].
    ///
    /// It does not hide the running fiber's own interruption, except from a caller outside any fiber.
    #[track_caller]
    pub fn sandbox(self) -> Effect<A, Cause<E>> {
        self.then(Location::caller(), |exit, run| {
            let cause = match exit {
                Ok(value) => return Effect::succeed(value),
                Err(cause) if cause.is_failures_only() => return Effect::fail(cause),
                Err(cause) => cause,
            };
            let is_wanted = || {
                run.fiber
                    .interruption()
                    .is_some_and(|why| !why.is_drop() && why.origin() != Origin::Linked)
            };
            match run.offer(cause) {
                Ok(cause) => Effect::fail(cause),
                Err(cause)
                    if run.fiber.record.is_awaited_in_place()
                        && run.is_outermost()
                        && is_wanted() =>
                {
                    Effect::fail(cause)
                }
                Err(cause) => Effect::done(Err(cause.map(Cause::fail))),
            }
        })
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, Cause<E>> {
    /// Undoes [`sandbox`](Self::sandbox).
    #[track_caller]
    pub fn unsandbox(self) -> Effect<A, E> {
        self.then(Location::caller(), |exit, _| {
            Effect::done(exit.map_err(|outer| {
                let causes = outer.into_reasons().into_iter().map(|reason| match reason {
                    Reason::Fail(inner) => inner,
                    Reason::Die(defect) => defect.into_cause(),
                    Reason::Interrupt(why) => why.into_cause(),
                });
                causes.reduce(Cause::then).expect("a cause is never empty")
            }))
        })
    }
}

impl<A: Send + 'static> Effect<A> {
    /// Gives any error type to an effect that cannot fail.
    #[track_caller]
    pub fn widen<E: Debug + Send + 'static>(self) -> Effect<A, E> {
        self.map_err(|never| match never {})
    }
}
