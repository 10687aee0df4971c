use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::cause::Exit;
use crate::fiber::{Effect, IntoEffect, SingleRuntime};
use crate::support::site::Site;
use crate::turn;

/// Runs `effect` and every fiber that it forks inside the returned future, one at a time, in the order
/// they become runnable.
///
/// No fiber runs on another thread or task, so the host has exactly one thing to await. Sleeps are woken
/// by the process's timer thread. When `effect` ends, its daemons are interrupted and awaited.
///
/// Dropping the future interrupts it, as dropping any running effect does. Only then do its fibers move:
/// they clean up in the background.
///
/// ```
/// use fibrant::{Effect, host};
///
/// let here = std::thread::current().id();
/// let threads = Effect::for_each_par(0..3, |_| Effect::<_>::sync(|| std::thread::current().id()));
/// assert_eq!(futures::executor::block_on(host::single_future(threads)), Ok(vec![here; 3]));
/// ```
///
/// # Cancel safety
/// Dropping the future interrupts the effect, and its result is lost. Its finalizers still run.
#[track_caller]
pub fn single_future<A, E>(effect: impl IntoEffect<A, E>) -> SingleFuture<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    SingleFuture { unstarted: Some(effect.into_effect()), running: None, site: Location::caller() }
}

/// The future of [`single_future`].
#[must_use = "futures do nothing unless they are awaited"]
pub struct SingleFuture<A, E = Infallible> {
    unstarted: Option<Effect<A, E>>,
    running: Option<SingleRuntime<A, E>>,
    site: Site,
}

impl<A, E> Unpin for SingleFuture<A, E> {}

impl<A: Send + 'static, E: Debug + Send + 'static> Future for SingleFuture<A, E> {
    type Output = Exit<A, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let Self { unstarted, running, site } = self.get_mut();
        if running.is_none() {
            ready!(turn::poll_budget(cx));
        }
        let start = || SingleRuntime::start(unstarted.take().expect("it starts once"), site);
        running.get_or_insert_with(start).poll(cx)
    }
}

impl<A, E> Debug for SingleFuture<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingleFuture").field("is_started", &self.running.is_some()).finish()
    }
}
