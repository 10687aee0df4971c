//! Starting fibers, and choosing the scope that each belongs to.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

use super::IntoEffect;
use super::context::{Current, Link};
use super::run::Effect;
use super::task::{Fiber, FiberHandle, Launch};
use super::tree::flags::{BRANCH, REVOCABLE};
use super::tree::{Joiner, ambient};
use crate::support::site::Site;

/// Starts `effect` as a child of the running fiber.
///
/// The child belongs to the innermost scope around this call, and is interrupted and awaited when that
/// scope ends. Dropping the handle does not interrupt it.
///
/// An async block that is interrupted before its first poll never runs, and so neither does an
/// `ensuring` inside it. Put the finalizer outside the block, as in
/// `fork(Effect::new(block).ensuring(cleanup))`, to have it run even then.
///
/// ```
/// use fibrant::{Runtime, fork};
///
/// let sum = Runtime::new()?.block_on(async {
///     let left = fork(async { Ok::<_, String>(20) });
///     let right = fork(async { Ok::<_, String>(22) });
///     Ok::<_, String>(left.join().await? + right.join().await?)
/// });
/// assert_eq!(sum, Ok(42));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// Outside a fiber, as in a task of `tokio::spawn`. Use [`spawn`] there.
#[doc(alias("forkChild", "spawn"))]
#[track_caller]
pub fn fork<A, E>(
    effect: impl IntoEffect<A, E>, // wrap a future of `()` in `Effect::infallible`
) -> Fiber<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let site = Location::caller();
    Current::with(|fiber| fiber.map(|fiber| fiber.fork(effect, site)))
        .unwrap_or_else(|| outside_fiber("fork", site))
}

/// Starts `effect` as a fiber that belongs to no scope. It runs until it ends, is interrupted, or its
/// runtime shuts down.
///
/// ```
/// use fibrant::{Effect, fork_daemon, testing::TestRuntime};
///
/// let runtime = TestRuntime::new(0);
/// let start = Effect::<_>::sync(|| fork_daemon(Effect::<()>::never()));
/// let daemon = runtime.block_on(start).unwrap();
/// assert!(!daemon.is_done()); // it has outlived its parent
/// daemon.handle().interrupt();
/// ```
///
/// # Panics
/// Outside a fiber, as in a task of `tokio::spawn`. Use [`spawn`] there.
#[doc(alias("forkDaemon", "forkDetach"))]
#[track_caller]
pub fn fork_daemon<A, E>(effect: impl IntoEffect<A, E>) -> Fiber<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let site = Location::caller();
    Current::with(|fiber| fiber.map(|fiber| fiber.fork_daemon(effect, site)))
        .unwrap_or_else(|| outside_fiber("fork_daemon", site))
}

/// Starts `effect` as a child whose failure stops its scope.
///
/// If it fails or dies, the innermost scope around this call is interrupted, and then fails with that
/// cause. An error that is not of the scope's error type becomes a defect that shows it. If the child
/// succeeds or is interrupted, the scope goes on. In all else it is like [`fork`].
///
/// ```
/// use fibrant::{Effect, Runtime, fork_linked};
///
/// let server = Effect::new(async {
///     fork_linked(async { Err("lost the lease") });
///     Effect::<(), _>::never().await
/// });
/// let cause: fibrant::Cause<&str> = Runtime::new()?.block_on(server).unwrap_err();
/// assert_eq!(cause.failure(), Some(&"lost the lease"));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// Outside a fiber.
#[doc(alias = "spawn_link")]
#[track_caller]
pub fn fork_linked<E: Debug + Send + 'static>(effect: impl IntoEffect<(), E>) -> FiberHandle {
    let site = Location::caller();
    Current::with(|fiber| {
        let fiber = fiber.unwrap_or_else(|| outside_fiber("fork_linked", site));
        fiber.fork(Effect::built(effect, site).linked_to(fiber.link(), site), site).handle()
    })
}

impl<E: Debug + Send + 'static> Effect<(), E> {
    /// The body of a fiber that gives its failure to `link`.
    pub(crate) fn linked_to(self, link: Arc<Link>, site: Site) -> Self {
        // A scope of its own, so that the failures of the fibers linked to it are in by then.
        self.in_own_scope(site).then_finally(site, move |exit, run| {
            let Err(cause) = exit else { return Self::done(exit) };
            let why = cause.interruption().copied();
            if let Some(mut failure) = cause.without(|_| true) {
                failure.stamp(|| run.fiber.record.lineage());
                link.fail(failure.erase(), site);
            }
            why.map_or(Self::done(Ok(())), Self::interrupted)
        })
    }
}

/// Starts `effect` in the background, from anywhere. It runs until it ends, is interrupted, or its
/// runtime shuts down.
///
/// In a fiber, this is [`fork_daemon`]. Anywhere else it starts a root fiber on the surrounding tokio
/// runtime, given the feature `tokio`, or else on a global pool of workers. Dropping the handle does not
/// interrupt it. For work that should end with its caller, use [`fork`].
///
/// ```
/// let answer = fibrant::spawn(async { Ok::<_, String>(42) });
/// assert_eq!(futures::executor::block_on(answer), Ok(42));
/// ```
#[doc(alias = "runFork")]
#[track_caller]
pub fn spawn<A, E>(effect: impl IntoEffect<A, E>) -> Fiber<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let site = Location::caller();
    Current::with(|fiber| match fiber {
        Some(fiber) => fiber.fork_daemon(effect, site),
        None => effect.into_fiber(Launch::new(ambient::roots().local(), site, None)),
    })
}

#[cold]
fn outside_fiber(function: &str, site: Site) -> ! {
    panic!(
        "`{function}` was called outside a fiber, at {site}. For background work that outlives the \
         caller, use `fibrant::spawn` or `Runtime::spawn`. For a child that is interrupted when its \
         parent ends, call `fork` inside `Effect::new(async {{ .. }})` and join it there. A task of \
         `tokio::spawn` is outside the fiber that spawned it"
    )
}

impl Current<'_> {
    #[inline]
    pub(crate) fn fork<A, E>(&self, effect: impl IntoEffect<A, E>, site: Site) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let inner = self.inner_nursery();
        let nursery = inner.as_ref().unwrap_or_else(|| self.own_nursery());
        effect.into_fiber(Launch::new(nursery, site, Some(self)).working_for(self))
    }

    /// Forks for a combinator that awaits the fiber itself. It works in a scope that was closed early.
    ///
    /// `is_revoked_too` says that the combinator passes on an interruption of the running fiber.
    #[inline]
    pub(crate) fn fork_branch<A, E>(
        &self,
        effect: impl IntoEffect<A, E>,
        site: Site,
        is_revoked_too: bool,
        joiner: Option<Joiner>,
    ) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let launch = Launch::new(self.own_nursery(), site, Some(self)).working_for(self);
        let launch =
            launch.of_kind(BRANCH | REVOCABLE).revoked_with(is_revoked_too.then_some(self));
        effect.into_fiber(launch.joined_by(joiner))
    }

    pub(crate) fn fork_daemon<A, E>(&self, effect: impl IntoEffect<A, E>, site: Site) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let roots = self.record.nursery.runtime().roots();
        effect.into_fiber(Launch::new(&roots, site, Some(self)).forked_by(self))
    }

    /// Starts a daemon on behalf of an owner that will interrupt it, such as a stream. A shutdown leaves
    /// that to the owner, which may still need it in a finalizer. `is_revoked_too` is as for a branch.
    pub(crate) fn fork_owned<A, E>(
        &self,
        effect: impl IntoEffect<A, E>,
        site: Site,
        is_revoked_too: bool,
    ) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let daemons = self.record.nursery.runtime().owned_daemons();
        let launch = Launch::new(&daemons, site, Some(self)).forked_by(self).working_for(self);
        effect.into_fiber(launch.of_kind(REVOCABLE).revoked_with(is_revoked_too.then_some(self)))
    }
}
