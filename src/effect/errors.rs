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
/// A *typed* handler gets the first error of type `E`, and is skipped if the cause also holds a
/// defect. Once the fiber has been interrupted no handler runs, except inside an
/// [uninterruptible](Self::uninterruptible) region or a finalizer. If a skipped handler would have
/// changed the error's type, the error goes to
/// [`Builder::on_unobserved`](crate::Builder::on_unobserved).
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Converts each typed error.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let port = Effect::attempt(|| "http".parse::<u16>()).map_err(|_| "not a port");
    /// assert_eq!(port.await, Err("not a port"));
    /// # });
    /// ```
    #[doc(alias("mapError", "adaptError"))]
    #[track_caller]
    pub fn map_err<E2: Debug + Send + 'static>(
        self,
        mut f: impl FnMut(E) -> E2 + Send + 'static,
    ) -> Effect<A, E2> {
        self.map_failures(move |error| Reason::Fail(f(error)))
    }

    /// Converts the error with `Into`.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let lookup: Effect<(), String> = Effect::fail("no route").err_into();
    /// assert_eq!(lookup.await, Err("no route".to_owned()));
    /// # });
    /// ```
    #[track_caller]
    pub fn err_into<E2: Debug + Send + 'static>(self) -> Effect<A, E2>
    where
        E: Into<E2>,
    {
        self.map_err(Into::into)
    }

    /// Calls `f` with a reference to each typed error, and passes the error on.
    ///
    /// ```
    /// use fibrant::{Effect, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, lines) = channel::unbounded();
    /// let call =
    ///     Effect::<(), _>::fail(503).inspect_err(move |status| log.try_send(*status).unwrap());
    /// assert_eq!(call.await, Err(503));
    /// assert_eq!(lines.try_recv(), Ok(503));
    /// # });
    /// ```
    #[doc(alias = "tapError")]
    #[track_caller]
    pub fn inspect_err(self, mut f: impl FnMut(&E) + Send + 'static) -> Self {
        self.map_err(move |error| {
            f(&error);
            error
        })
    }

    /// Turns typed errors into defects.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let config: Effect<u16> = Effect::attempt(|| "http".parse::<u16>()).or_die();
    /// assert!(Runtime::new()?.block_on(config).unwrap_err().defect().is_some());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("orDie", "unwrap"))]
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
    #[doc(alias("catchAll", "catch", "handleErrorWith"))]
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
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let handler = Effect::<u16>::sync(|| panic!("a bug"));
    /// let status = handler.catch_cause(|_cause| Effect::<_>::succeed(500));
    /// assert_eq!(status.await, Ok(500));
    /// # });
    /// ```
    #[doc(alias("catchAllCause", "catchCause", "catch_unwind"))]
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
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::attempt(|| "http".parse::<u16>()).recover(|_| 80).await, Ok(80));
    /// # });
    /// ```
    #[doc(alias("handleError", "orElseSucceed", "unwrap_or_else"))]
    #[track_caller]
    pub fn recover(self, f: impl FnOnce(E) -> A + Send + 'static) -> Self {
        self.catch_all(|error| Self::succeed(f(error)))
    }

    /// On a typed error, runs `fallback` instead.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let from_cache = Effect::fail("miss");
    /// let from_disk = async { Ok::<_, String>("page") };
    /// assert_eq!(from_cache.or_else(from_disk).await, Ok("page"));
    /// # });
    /// ```
    #[doc(alias = "orElse")]
    #[track_caller]
    pub fn or_else<E2: Debug + Send + 'static>(
        self,
        fallback: impl IntoEffect<A, E2>,
    ) -> Effect<A, E2> {
        let fallback = fallback.into_effect();
        self.catch_all(|_| fallback)
    }

    /// Converts the typed error with `on_failure`, or the value with `on_success`.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let status = Effect::attempt(|| "seven".parse::<u32>()).fold(|_| 400, |_| 200);
    /// assert_eq!(status.await, Ok(400));
    /// # });
    /// ```
    #[doc(alias("match", "redeem"))]
    #[track_caller]
    pub fn fold<B: Send + 'static>(
        self,
        on_failure: impl FnOnce(E) -> B + Send + 'static,
        on_success: impl FnOnce(A) -> B + Send + 'static,
    ) -> Effect<B> {
        self.map(on_success).catch_all(|error| Effect::succeed(on_failure(error)))
    }

    /// Like [`fold`](Self::fold), but `on_failure` gets the whole cause, so it sees defects too.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let handler = Effect::<(), String>::die("a bug");
    /// let status =
    ///     handler.fold_cause(|cause| if cause.defect().is_some() { 500 } else { 400 }, |()| 200);
    /// assert_eq!(status.await, Ok(500));
    /// # });
    /// ```
    #[doc(alias("foldCause", "matchCause"))]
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
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let remove_lock_file = Effect::<(), _>::fail("already gone");
    /// let work = Effect::<_>::succeed(7).ensuring(remove_lock_file.ignore());
    /// assert_eq!(work.await, Ok(7));
    /// # });
    /// ```
    #[track_caller]
    pub fn ignore(self) -> Effect<()> {
        self.fold(drop, drop)
    }

    /// Makes the whole cause the typed error, so that `effect.sandbox().await` gives an [`Exit`].
    ///
    /// Use it to get a panic as a value. It cannot catch the interruption of the fiber that awaits
    /// it: that `.await` still never returns. Outside any fiber, an interruption is returned like
    /// any other cause.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let plugin = Effect::<u32, String>::sync(|| panic!("out of range"));
    /// let cause = plugin.sandbox().await.unwrap_err();
    /// assert_eq!(cause.defect().unwrap().message(), "out of range");
    /// # });
    /// ```
    #[doc(alias = "catch_unwind")]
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
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let call =
    ///     Effect::<(), _>::fail("no route").sandbox().inspect_err(|cause| eprintln!("{cause}"));
    /// assert_eq!(call.unsandbox().await, Err("no route"));
    /// # });
    /// ```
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
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let default_port: Effect<u16> = Effect::succeed(80);
    /// let both = default_port.widen().zip(Effect::attempt(|| "443".parse::<u16>()));
    /// assert_eq!(both.await, Ok((80, 443)));
    /// # });
    /// ```
    #[track_caller]
    pub fn widen<E: Debug + Send + 'static>(self) -> Effect<A, E> {
        self.map_err(|never| match never {})
    }
}
