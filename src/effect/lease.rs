//! Lending out a resource, and getting it back to release it.

use std::fmt::{self, Debug};
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::sync::Arc;

use crate::cause::{Cause, Exit, Outcome};
use crate::fiber::{Effect, IntoEffect, Run, clean_up_later, discard};
use crate::support::shim::Mutex;

/// The use of a resource that a scope will release. It derefs to the resource, mutably too.
///
/// Dropping it does not release the resource early: it hands it back for the end of the scope. If it
/// outlives the scope, the release runs when it is dropped, and
/// [`wait_for_cleanup`](crate::wait_for_cleanup) waits for that. Such a late release runs as a fiber of
/// its own, with the services and overrides that the acquire had.
pub struct Lease<R> {
    resource: Option<R>,
    state: Arc<Mutex<LeaseState<R>>>,
}

/// Where a lease and its scope meet. Whichever ends first leaves something for the other.
enum LeaseState<R> {
    Empty,
    Returned(R),
    Overdue(Box<dyn FnOnce(R) + Send>),
}

impl<R> Deref for Lease<R> {
    type Target = R;

    fn deref(&self) -> &R {
        self.resource.as_ref().expect("only `drop` takes the resource")
    }
}

impl<R> DerefMut for Lease<R> {
    fn deref_mut(&mut self) -> &mut R {
        self.resource.as_mut().expect("only `drop` takes the resource")
    }
}

impl<R> Drop for Lease<R> {
    fn drop(&mut self) {
        let Some(resource) = self.resource.take() else { return };
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, LeaseState::Empty) {
            LeaseState::Overdue(release) => {
                drop(state);
                release(resource);
            }
            _ => *state = LeaseState::Returned(resource),
        }
    }
}

impl<R: Debug> Debug for Lease<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(&**self).finish()
    }
}

/// Lends `resource`. The closure makes the effect that releases it, now or when the lease is dropped.
pub(super) fn lend<R, E, J, F>(
    resource: R,
    release: F,
    run: &Run<'_, '_>,
) -> (Lease<R>, impl FnOnce(Outcome) -> Effect<(), E> + Send + use<R, E, J, F>)
where
    R: Send + 'static,
    E: Debug + Send + 'static,
    J: IntoEffect<(), E>,
    F: FnOnce(R, Outcome) -> J + Send + 'static,
{
    let (site, environment) = (run.site, run.fiber.environment());
    let shared = Arc::new(Mutex::new(LeaseState::Empty));
    let lease = Lease { resource: Some(resource), state: Arc::clone(&shared) };
    let reclaim = move |outcome| {
        let release = move |resource| {
            Effect::step(site, move |_| Effect::built(release(resource, outcome), site))
                .in_environment(environment, site)
        };
        Effect::step(site, move |run| {
            let mut state = shared.lock();
            if let LeaseState::Returned(resource) =
                std::mem::replace(&mut *state, LeaseState::Empty)
            {
                return release(resource);
            }
            let runtime = run.fiber.record.nursery.runtime().clone();
            *state = LeaseState::Overdue(Box::new(move |resource| {
                clean_up_later(&runtime, release(resource), site)
            }));
            Effect::unit()
        })
    };
    (lease, reclaim)
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Acquires a resource, lends it to `body`, and releases it however `body` ends.
    ///
    /// `acquire` and `release` cannot be interrupted. `body` is a scope: the fibers that it forks
    /// end before the release, which gets the resource itself and the [`Outcome`].
    ///
    /// ```
    /// use fibrant::{Effect, Outcome, Runtime, channel};
    ///
    /// let (database, rows) = channel::unbounded();
    /// let transaction: Effect<(), String> = Effect::acquire_release(
    ///     async { Ok(Vec::new()) },
    ///     |mut pending| async move {
    ///         pending.push("row");
    ///         Ok(())
    ///     },
    ///     |pending, outcome| async move {
    ///         if outcome == Outcome::Succeeded {
    ///             database.send(pending).await.map_err(|error| error.to_string())?;
    ///         }
    ///         Ok(())
    ///     },
    /// );
    /// assert_eq!(Runtime::new()?.block_on(transaction), Ok(()));
    /// assert_eq!(rows.try_recv(), Ok(vec!["row"]));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("bracket", "bracketCase", "acquireReleaseWith", "acquireUseRelease"))]
    #[track_caller]
    pub fn acquire_release<R: Send + 'static, I: IntoEffect<A, E>, J: IntoEffect<(), E>>(
        acquire: impl IntoEffect<R, E>,
        body: impl FnOnce(Lease<R>) -> I + Send + 'static,
        release: impl FnOnce(R, Outcome) -> J + Send + 'static,
    ) -> Self {
        Self::acquire_release_interruptible(acquire.into_effect().uninterruptible(), body, release)
    }

    /// Like [`acquire_release`](Self::acquire_release), but `acquire` is not masked, so a timeout can end
    /// a wait for the resource. If `acquire` gives a resource, that is released, however late it came.
    ///
    /// `acquire` must leave nothing behind if it is interrupted, which is true of a receive or a
    /// lock.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, channel, testing::TestRuntime};
    ///
    /// let (back, idle) = channel::unbounded::<String>();
    /// let query = Effect::acquire_release_interruptible(
    ///     idle.recv_effect(),
    ///     |connection| Effect::succeed(connection.is_some()),
    ///     move |connection, _| back.send_effect(connection.unwrap()),
    /// );
    /// assert_eq!(TestRuntime::new(0).block_on(query.timeout(Duration::from_secs(1))), Ok(None));
    /// ```
    #[doc(alias = "bracketFull")]
    #[track_caller]
    pub fn acquire_release_interruptible<
        R: Send + 'static,
        I: IntoEffect<A, E>,
        J: IntoEffect<(), E>,
    >(
        acquire: impl IntoEffect<R, E>,
        body: impl FnOnce(Lease<R>) -> I + Send + 'static,
        release: impl FnOnce(R, Outcome) -> J + Send + 'static,
    ) -> Self {
        acquire.into_effect().then(Location::caller(), |acquired, run| {
            let (lease, reclaim) = match acquired {
                Ok(resource) => lend(resource, release, run),
                Err(cause) => return Self::done(discard((body, release), Err(cause), run.site)),
            };
            let scope = run.enter_scope();
            run.on_return(move |exit: Exit<A, E>, run| {
                let scope = run.leave_scope(scope, &exit);
                run.close_scope(scope, exit, |exit, run| {
                    let release = reclaim(Outcome::of(&exit));
                    run.finalize(exit, release, |cause: Cause<E>| cause)
                })
            });
            Self::built(body(lease), run.site)
        })
    }
}
