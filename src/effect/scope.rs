//! Scopes that hold fibers and resources.
//!
//! Any thread may add to a scope. Closing first ends its fibers. Then one closer takes the finalizers
//! one at a time, newest first, while any other closer waits for it.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::task::Poll;

use super::Lease;
use super::lease::lend;
use crate::cause::{AnyError, Cause, Defect, Exit, Interruption, Origin, Outcome, Reason};
use crate::fiber::{
    Current, Effect, Fiber, IntoEffect, Key, Launch, Nursery, Record, Run, clean_up_later,
};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};
use crate::wait::Condition;

type Finalizer = Box<dyn FnOnce(Outcome) -> Effect<(), AnyError> + Send>;

/// A lifetime for fibers and resources, made by [`Effect::scoped`].
///
/// When it ends, for any reason, it interrupts and awaits its fibers, and then releases its resources
/// in reverse order. Once a release has failed, those after it are not told that the scope succeeded.
#[derive(Clone)]
pub struct Scope(Arc<Shared>);

struct Shared {
    nursery: Arc<Nursery>,
    state: Mutex<State>,
    closed: Condition,
    site: Site,
}

#[derive(Default)]
struct State {
    finalizers: Vec<Finalizer>,
    has_closer: bool,
    /// Set once the last finalizer has ended.
    outcome: Option<Outcome>,
}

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
                let outcome = Outcome::of(&exit);
                let closing = run.leave_scope(open).then(site, move |_, _| ending.release(outcome));
                run.finalize(exit, closing, move |cause| fit(cause, site))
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

impl Record {
    /// Whether `other` is this fiber, or one that must end before this one can.
    pub(crate) fn encloses(self: &Arc<Self>, other: &Self) -> bool {
        let mut unvisited = Vec::from_iter((self.root() == other.root()).then(|| Arc::clone(self)));
        while let Some(fiber) = unvisited.pop() {
            if fiber.id == other.id {
                return true;
            }
            unvisited.extend(fiber.children());
        }
        false
    }
}

impl Scope {
    /// A handle to the scope that `run` has just entered.
    fn current(run: &Run<'_, '_>) -> Self {
        let nursery = run.fiber.inner_nursery().expect("a scope has been entered");
        let (state, closed) = Default::default();
        Self(Arc::new(Shared { nursery, state, closed, site: run.site }))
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
                let fibers_ended = run.leave_scope(open);
                let end =
                    move |outcome| fibers_ended.then(site, move |_, _| ending.release(outcome));
                assert!(self.push(Box::new(end)).is_ok(), "the outer scope ends after its body");
                Effect::done(exit)
            });
            body(scope)
        })
    }

    /// Acquires a resource, masked, and has the scope release it.
    ///
    /// `release` runs with the services and the overrides of refs that this effect has.
    ///
    /// An error from `release` fails the scope, as a defect if the scope has another error type. If the
    /// scope has ended, this dies, and whatever it had acquired is released at once.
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
        let (scope, acquire, site) = (self.clone(), acquire.into_effect(), Location::caller());
        Effect::uninterruptible_mask(move |_| {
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
                let Err((refused, _)) = scope.push(Box::new(erased)) else {
                    return Effect::succeed(lease);
                };
                drop(lease);
                run.finalize(Err(scope.misuse(site)), refused(Outcome::Failed), move |cause| {
                    fit(cause, site)
                })
            })
        })
    }

    /// Has the scope run `finalizer` when it ends. If it has ended, `finalizer` starts now.
    #[track_caller]
    pub fn defer(&self, finalizer: impl IntoEffect<(), Infallible>) {
        let finalizer = finalizer.into_effect();
        self.defer_with(|_| finalizer);
    }

    /// Like [`defer`](Self::defer), with a finalizer that depends on how the scope ended.
    #[track_caller]
    pub fn defer_with<I: IntoEffect<(), Infallible>>(
        &self,
        f: impl FnOnce(Outcome) -> I + Send + 'static,
    ) {
        let site = Location::caller();
        let environment = Current::with(|fiber| fiber.map(Current::environment));
        let finalizer = move |outcome| {
            let finalizer = Effect::step(site, move |_| Effect::built(f(outcome), site)).widen();
            match environment {
                Some(environment) => finalizer.in_environment(environment, site),
                None => finalizer,
            }
        };
        if let Err((refused, outcome)) = self.push(Box::new(finalizer)) {
            clean_up_later(self.0.nursery.runtime(), refused(outcome), site);
        }
    }

    /// Starts a fiber in this scope, from any fiber or thread.
    ///
    /// If the scope has ended, nothing runs and the fiber exits as interrupted.
    #[track_caller]
    pub fn fork<A, E>(&self, effect: impl IntoEffect<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let site = Location::caller();
        Current::with(|fiber| {
            let launch = Launch::new(&self.0.nursery, site, fiber);
            effect.into_fiber(match fiber {
                Some(fiber) => launch.working_for(fiber),
                None => launch,
            })
        })
    }

    /// Ends the scope now, as succeeded. See [`close_as`](Self::close_as).
    #[track_caller]
    pub fn close(&self) -> Effect<()> {
        self.close_as(Outcome::Succeeded)
    }

    /// Ends the scope now, and tells its releases `outcome`. An error from one of them is a defect.
    ///
    /// A fiber of the scope, or one under it, that calls this is interrupted with the rest, and leaves
    /// the releases to the end of [`Effect::scoped`].
    #[track_caller]
    pub fn close_as(&self, outcome: Outcome) -> Effect<()> {
        let (scope, site) = (self.clone(), Location::caller());
        let nursery = Arc::clone(&self.0.nursery);
        let mut is_inside = None;
        let fibers_ended = Effect::waiting(site, move |run| {
            let why = Interruption::new(Origin::Request, site);
            if nursery.poll_close(why, run.cx).is_ready() {
                return Poll::Ready(Effect::unit());
            }
            // Masked or not, a member cannot wait for its own end.
            let is_inside = is_inside.get_or_insert_with(|| {
                nursery.members().iter().any(|member| member.encloses(&run.fiber.record))
            });
            let own = is_inside.then_some(why);
            run.check().or(own).map_or(Poll::Pending, |why| Poll::Ready(Effect::interrupted(why)))
        });
        fibers_ended.then(site, move |exit: Exit<()>, run| match exit {
            Ok(()) => {
                // The caller may be in the scope that has just ended, where a release could not fork.
                let releases = scope.release(outcome).around(
                    site,
                    |run| run.enter_scope(),
                    |own, exit, run| run.close_scope(own, exit),
                );
                run.finalize(Ok(()), releases, move |cause| fit(cause, site))
            }
            Err(cause) => Effect::done(Err(cause)),
        })
    }

    /// Whether the scope has ended and released everything.
    pub fn is_closed(&self) -> bool {
        self.0.state.lock().outcome.is_some()
    }

    fn misuse<E>(&self, site: Site) -> Cause<E> {
        Defect::new(
            format!("cannot acquire into the scope begun at {}, which has ended", self.0.site),
            site,
        )
        .into_cause()
    }

    /// If the scope has ended, gives `finalizer` back and says how.
    fn push(&self, finalizer: Finalizer) -> Result<(), (Finalizer, Outcome)> {
        let mut state = self.0.state.lock();
        if let Some(outcome) = state.outcome {
            return Err((finalizer, outcome));
        }
        state.finalizers.push(finalizer);
        Ok(())
    }

    /// Runs the finalizers, or waits for whoever does. It must run masked.
    fn release(self, outcome: Outcome) -> Effect<(), AnyError> {
        Effect::step(self.0.site, move |run| {
            let (mark, site) = (Key::Releasing(Arc::as_ptr(&self.0).addr()), run.site);
            let mut state = self.0.state.lock();
            if state.outcome.is_some() {
                return Effect::unit();
            }
            let is_first = !std::mem::replace(&mut state.has_closer, true);
            if is_first && state.finalizers.is_empty() {
                state.outcome = Some(outcome);
                return Effect::unit();
            }
            drop(state);
            if is_first {
                let shared = Arc::clone(&self.0);
                return self.release_next(outcome, None).overriding(mark, shared);
            }
            // One of the finalizers is asking, and cannot wait for itself.
            if run.fiber.local(mark).is_some() {
                return Effect::unit();
            }
            Effect::from_future(async move {
                let wait = Wait::new(WaitKind::Event, site);
                self.0.closed.until(wait, || self.is_closed()).await;
            })
        })
    }

    fn release_next(
        self,
        outcome: Outcome,
        failures: Option<Cause<AnyError>>,
    ) -> Effect<(), AnyError> {
        let mut state = self.0.state.lock();
        let finalizer = state.finalizers.pop();
        state.outcome = finalizer.is_none().then_some(outcome);
        drop(state);
        let Some(finalizer) = finalizer else {
            self.0.closed.notify();
            return Effect::done(failures.map_or(Ok(()), Err));
        };
        finalizer(outcome).then(self.0.site, move |exit, _| match exit {
            Ok(()) => self.release_next(outcome, failures),
            Err(cause) => {
                let outcome = if outcome == Outcome::Succeeded { Outcome::Failed } else { outcome };
                self.release_next(outcome, Some(cause.after(failures)))
            }
        })
    }
}

impl Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("is_closed", &self.is_closed()).finish_non_exhaustive()
    }
}
