//! Scopes that hold fibers and resources. Closing one ends its fibers, and then releases its resources.

mod release;

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::task::Poll;

use self::release::{Resource, Shared};
use super::Lease;
use super::lease::lend;
use crate::cause::{AnyError, Cause, Defect, Exit, Interruption, Origin, Outcome, Reason};
use crate::fiber::{
    Current, Effect, Fiber, FiberHandle, InnerScope, IntoEffect, Launch, Record, Run,
    clean_up_later,
};
use crate::support::site::Site;

/// A lifetime for fibers and resources, made by [`Effect::scoped`].
///
/// When it ends, for any reason, it interrupts and awaits its fibers, and then releases its resources
/// in reverse order. Once a release has failed, those after it are not told that the scope succeeded.
#[doc(alias("nursery", "TaskGroup", "Resource"))]
#[derive(Clone)]
pub struct Scope(Arc<Shared>);

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs `body` in a new [`Scope`], which ends when it does.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime, channel};
    ///
    /// let (log, lines) = channel::unbounded();
    /// let note = move |line: &'static str| {
    ///     let log = log.clone();
    ///     Effect::sync(move || log.try_send(line).unwrap())
    /// };
    /// let work: Effect<()> = Effect::scoped(|scope| async move {
    ///     scope.defer(note("file closed"));
    ///     scope.fork(Effect::<()>::never().ensuring(note("writer stopped")));
    ///     Ok(())
    /// });
    /// assert_eq!(Runtime::new()?.block_on(work), Ok(()));
    /// assert_eq!([lines.try_recv(), lines.try_recv()], [Ok("writer stopped"), Ok("file closed")]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn scoped<I: IntoEffect<A, E>>(body: impl FnOnce(Scope) -> I + Send + 'static) -> Self {
        Self::step(Location::caller(), |run| {
            let (open, site) = (run.enter_scope(), run.site);
            let scope = Scope::current(run);
            let ending = scope.clone();
            run.on_return(move |exit: Exit<A, E>, run| {
                let open = run.leave_scope(open, &exit);
                run.close_scope(open, exit, move |exit, run| {
                    let releases = ending.release(Outcome::of(&exit));
                    run.finalize(exit, releases, move |cause| fit(cause, site))
                })
            });
            Self::built(body(scope), site)
        })
    }
}

/// A release's error that is not of the scope's error type becomes a defect.
fn fit<E: 'static>(cause: Cause<AnyError>, site: Site) -> Cause<E> {
    let fitted = cause.retype(|error| {
        Some(Reason::Die(Defect::new(format!("a release failed: {error:?}"), site)))
    });
    fitted.expect("no reason was removed")
}

impl Scope {
    /// A handle to the scope that `run` has just entered.
    fn current(run: &Run<'_, '_>) -> Self {
        Self::new(run.fiber.shared_inner_scope().expect("a scope has been entered"), run.site)
    }

    fn new(inner: Arc<InnerScope>, site: Site) -> Self {
        let (state, closed) = Default::default();
        Self(Arc::new(Shared { inner, state, closed, site }))
    }

    /// A scope inside this one, which can be [closed](Self::close) sooner. If it is not, it ends in its
    /// turn among this scope's resources: first its fibers, and then its own resources.
    ///
    /// A child that has been closed leaves no trace in its parent. One of a scope that has ended has
    /// ended too. The failure of a fiber that is linked to it is this scope's.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let server: Effect<()> = Effect::scoped(|server| async move {
    ///     let session = server.child();
    ///     let heartbeat = session.fork(Effect::<()>::never());
    ///     session.close().await?;
    ///     assert!(heartbeat.is_done() && !server.is_closed());
    ///     Ok(())
    /// });
    /// assert_eq!(Runtime::new()?.block_on(server), Ok(()));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[must_use]
    #[track_caller]
    pub fn child(&self) -> Self {
        let child = Self::new(self.0.inner.child(), Location::caller());
        if let Err(outcome) = self.adopt(&child) {
            child.0.inner.interrupt_fibers(Interruption::new(Origin::ScopeEnd, child.0.site));
            child.mark_closed(child.0.state.lock(), outcome);
        }
        child
    }

    /// Has `child` end in its turn. If this scope has ended, says how.
    fn adopt(&self, child: &Self) -> Result<(), Outcome> {
        let key = self.push(Resource::Child(child.clone())).map_err(|(_, outcome)| outcome)?;
        child.0.state.lock().parent = Some((Arc::downgrade(&self.0), key));
        Ok(())
    }

    /// Runs `body` in a new scope that outlasts it, and ends in its turn among this one's resources.
    /// Only the fiber that made this scope may call it, and the scope must not be closed early.
    pub(crate) fn nest<A: Send + 'static, E: Debug + Send + 'static>(
        self,
        site: Site,
        body: impl FnOnce(Self) -> Effect<A, E> + Send + 'static,
    ) -> Effect<A, E> {
        Effect::step(site, move |run| {
            let open = run.enter_scope();
            let scope = Self::current(run);
            let ending = scope.clone();
            run.on_return(move |exit: Exit<A, E>, run| {
                let own = run.leave_scope(open, &exit).request;
                let exit = ending.0.inner.link().add_to(exit, own, site);
                ending.0.inner.link().forward_to(self.0.inner.link());
                assert!(self.adopt(&ending).is_ok(), "the outer scope ends after its body");
                Effect::done(exit)
            });
            body(scope)
        })
    }

    /// Runs `acquire`, which cannot be interrupted, and has the scope call `release` when it ends.
    ///
    /// `release` runs with the services and the overrides of refs that this effect has.
    ///
    /// An error from `release` fails the scope, as a defect if the scope has another error type. If the
    /// scope has ended, this dies, and whatever it had acquired is released at once.
    ///
    /// ```
    /// use fibrant::{Effect, channel, channel::SendError};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, closed) = channel::unbounded();
    /// let copy = Effect::scoped(|scope| async move {
    ///     let open = |name: &'static str| {
    ///         let log = log.clone();
    ///         scope.acquire(Effect::succeed(name), move |file, _outcome| log.send_effect(file))
    ///     };
    ///     let (input, output) = (open("in.txt").await?, open("out.txt").await?);
    ///     Ok::<_, SendError<&str>>(format!("{} to {}", *input, *output))
    /// });
    /// assert_eq!(copy.await.unwrap(), "in.txt to out.txt");
    /// assert_eq!([closed.try_recv(), closed.try_recv()], [Ok("out.txt"), Ok("in.txt")]);
    /// # });
    /// ```
    #[doc(alias = "acquireRelease")]
    #[track_caller]
    pub fn acquire<R, E, J>(
        &self,
        acquire: impl IntoEffect<R, E>,
        release: impl FnOnce(R, Outcome) -> J + Send + 'static,
    ) -> Effect<Lease<R>, E>
    where
        R: Send + 'static,
        E: Debug + Send + 'static,
        J: IntoEffect<(), E>,
    {
        self.acquire_interruptible(acquire.into_effect().uninterruptible(), release)
    }

    /// Like [`acquire`](Self::acquire), but the wait for the resource can be interrupted. See
    /// [`Effect::acquire_release_interruptible`].
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::sync::Semaphore;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::Effect;
    ///
    /// let exhausted = Semaphore::new(0);
    /// let query: Effect<()> = Effect::scoped(move |scope| {
    ///     scope
    ///         .acquire_interruptible(exhausted.acquire_effect(1), |_permit, _| Effect::unit())
    ///         .map(drop)
    /// });
    /// assert_eq!(TestRuntime::new(0).block_on(query.timeout(Duration::from_secs(1))), Ok(None));
    /// ```
    #[track_caller]
    pub fn acquire_interruptible<R, E, J>(
        &self,
        acquire: impl IntoEffect<R, E>,
        release: impl FnOnce(R, Outcome) -> J + Send + 'static,
    ) -> Effect<Lease<R>, E>
    where
        R: Send + 'static,
        E: Debug + Send + 'static,
        J: IntoEffect<(), E>,
    {
        let (scope, acquire, site) = (self.clone(), acquire.into_effect(), Location::caller());
        Effect::checked_step(site, move |_| {
            if scope.is_closed() {
                return Effect::done(Err(scope.misuse(site)));
            }
            acquire.then(site, move |acquired, run| {
                let (lease, reclaim) = match acquired {
                    Ok(resource) => lend(resource, release, run),
                    Err(cause) => return Effect::done(Err(cause)),
                };
                let erased =
                    move |outcome| reclaim(outcome).map_err(|error| Box::new(error) as AnyError);
                let Err((refused, _)) = scope.push(Resource::Finalizer(Box::new(erased))) else {
                    return Effect::succeed(lease);
                };
                drop(lease);
                run.finalize(
                    Err(scope.misuse(site)),
                    refused.release(Outcome::Failed),
                    move |cause| fit(cause, site),
                )
            })
        })
    }

    /// Has the scope run `finalizer` when it ends. If it has ended, `finalizer` starts now.
    ///
    /// ```
    /// use fibrant::{Effect, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, lines) = channel::unbounded();
    /// let work = Effect::<(), _>::scoped(move |scope| {
    ///     scope.defer(log.send_effect("unlocked").ignore());
    ///     Effect::fail("disk full")
    /// });
    /// assert_eq!(work.await, Err("disk full"));
    /// assert_eq!(lines.try_recv(), Ok("unlocked"));
    /// # });
    /// ```
    #[doc(alias = "addFinalizer")]
    #[track_caller]
    pub fn defer(&self, finalizer: impl IntoEffect<(), Infallible>) {
        let finalizer = finalizer.into_effect();
        self.defer_with(|_| finalizer);
    }

    /// Like [`defer`](Self::defer), with a finalizer that depends on how the scope ended.
    ///
    /// ```
    /// use fibrant::{Effect, Outcome, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, outcomes) = channel::unbounded();
    /// let work = Effect::<(), _>::scoped(move |scope| {
    ///     scope.defer_with(move |outcome| log.send_effect(outcome).ignore());
    ///     Effect::fail("disk full")
    /// });
    /// assert_eq!(work.await, Err("disk full"));
    /// assert_eq!(outcomes.try_recv(), Ok(Outcome::Failed));
    /// # });
    /// ```
    #[doc(alias = "addFinalizerExit")]
    #[track_caller]
    pub fn defer_with<I: IntoEffect<(), Infallible>>(
        &self,
        f: impl FnOnce(Outcome) -> I + Send + 'static,
    ) {
        let site = Location::caller();
        let environment = Current::with(|fiber| fiber.map(|fiber| fiber.environment()));
        let finalizer = move |outcome| {
            let finalizer = Effect::step(site, move |_| Effect::built(f(outcome), site)).widen();
            match environment {
                Some(environment) => finalizer.in_environment(environment, site),
                None => finalizer,
            }
        };
        if let Err((refused, outcome)) = self.push(Resource::Finalizer(Box::new(finalizer))) {
            clean_up_later(self.0.inner.nursery().runtime(), refused.release(outcome), site);
        }
    }

    /// Starts a fiber in this scope, from any fiber or thread.
    ///
    /// If the scope has ended, nothing runs and the fiber exits as interrupted.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let session =
    ///     Effect::<_>::scoped(|scope| Effect::succeed(scope.fork(Effect::<()>::never())));
    /// let Ok(heartbeat) = session.await;
    /// assert!(heartbeat.is_done()); // it ended with the scope
    /// # });
    /// ```
    #[doc(alias("forkIn", "forkScoped"))]
    #[track_caller]
    pub fn fork<A, E>(&self, effect: impl IntoEffect<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let site = Location::caller();
        Current::with(|fiber| {
            let launch = Launch::new(self.0.inner.nursery(), site, fiber);
            effect.into_fiber(match fiber {
                Some(fiber) => launch.working_for(fiber),
                None => launch,
            })
        })
    }

    /// Starts a fiber in this scope whose failure stops the scope, as [`fork_linked`](crate::fork_linked)
    /// does in the innermost one.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let server = Effect::<(), &str>::scoped(|scope| {
    ///     scope.fork_linked(async { Err("lost the lease") });
    ///     Effect::never()
    /// });
    /// assert_eq!(server.await, Err("lost the lease"));
    /// # });
    /// ```
    #[track_caller]
    pub fn fork_linked<E: Debug + Send + 'static>(
        &self,
        effect: impl IntoEffect<(), E>,
    ) -> FiberHandle {
        let link = Arc::clone(self.0.inner.link());
        self.fork(effect.into_effect().linked_to(link, Location::caller())).handle()
    }

    /// Ends the scope now, as succeeded. See [`close_as`](Self::close_as).
    ///
    /// # Cancel safety
    /// As for [`close_as`](Self::close_as).
    #[track_caller]
    pub fn close(&self) -> Effect<()> {
        self.close_as(Outcome::Succeeded)
    }

    /// Ends the scope now, and tells its releases `outcome`. An error from one of them is a defect.
    ///
    /// A fiber of the scope, or one under it, that calls this is interrupted with the rest, and leaves
    /// the releases to the end of [`Effect::scoped`].
    ///
    /// ```
    /// use fibrant::{Effect, Outcome, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (log, outcomes) = channel::unbounded();
    /// let work = Effect::scoped(move |scope| {
    ///     let transaction = scope.child();
    ///     transaction.defer_with(move |outcome| log.send_effect(outcome).ignore());
    ///     transaction.close_as(Outcome::Failed)
    /// });
    /// assert_eq!(work.await, Ok(()));
    /// assert_eq!(outcomes.try_recv(), Ok(Outcome::Failed));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// If it is cancelled while it waits for the scope's fibers, those stay interrupted, and the
    /// releases run when the scope would have ended anyway. Releases that have begun run to their
    /// end.
    #[track_caller]
    pub fn close_as(&self, outcome: Outcome) -> Effect<()> {
        let (scope, site) = (self.clone(), Location::caller());
        let (closing, mut is_inside) = (self.clone(), None);
        let fibers_ended = Effect::waiting(site, move |run| {
            let why = Interruption::new(Origin::Request, site);
            // Masked or not, a member cannot wait for its own end.
            if *is_inside.get_or_insert_with(|| closing.encloses(run.fiber.record)) {
                closing
                    .with_children()
                    .iter()
                    .for_each(|scope| scope.0.inner.interrupt_fibers(why));
                return Poll::Ready(Effect::interrupted(run.check().unwrap_or(why)));
            }
            if closing.0.inner.poll_close(why, run.fiber, run.cx).is_ready() {
                return Poll::Ready(Effect::unit());
            }
            run.check().map_or(Poll::Pending, |why| Poll::Ready(Effect::interrupted(why)))
        });
        fibers_ended.then(site, move |exit: Exit<()>, run| match exit {
            Ok(()) => {
                // The caller may be in the scope that has just ended, where a release could not fork.
                let releases = scope.release(outcome).in_own_scope(site);
                run.finalize(Ok(()), releases, move |cause| fit(cause, site))
            }
            Err(cause) => Effect::done(Err(cause)),
        })
    }

    /// Whether the scope has ended and released everything.
    pub fn is_closed(&self) -> bool {
        self.0.state.lock().outcome.is_some()
    }

    fn encloses(&self, fiber: &Record) -> bool {
        let scopes = self.with_children();
        scopes
            .iter()
            .flat_map(|scope| scope.0.inner.nursery().members())
            .any(|member| member.encloses(fiber))
    }

    fn misuse<E>(&self, site: Site) -> Cause<E> {
        Defect::new(
            format!("cannot acquire into the scope begun at {}, which has ended", self.0.site),
            site,
        )
        .into_cause()
    }
}

impl Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("is_closed", &self.is_closed()).finish_non_exhaustive()
    }
}
