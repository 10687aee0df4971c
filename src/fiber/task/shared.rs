use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::FusedFuture;

use super::{Ended, Fiber, FiberHandle};
use crate::cause::Exit;
use crate::fiber::run::Effect;
use crate::support::shim::Mutex;

/// A fiber whose exit many can await. [`Fiber::shared`] makes one.
///
/// ```
/// use fibrant::{Runtime, fork};
///
/// let pair = Runtime::new()?.block_on(async {
///     let config = fork(async { Ok::<_, String>("verbose") }).shared();
///     let reader = fork(config.join());
///     Ok::<_, String>((config.join().await?, reader.join().await?))
/// });
/// assert_eq!(pair, Ok(("verbose", "verbose")));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Cancel safety
/// Awaiting it is cancel safe: the fiber goes on, and every clone can still get the exit.
pub struct SharedFiber<A, E = Infallible> {
    result: Arc<Mutex<Cache<A, E>>>,
    handle: FiberHandle,
    ended: Option<Ended>,
    /// Whether this clone has given the exit as a future.
    is_done: bool,
}

/// The exit stays with the fiber until it is first read, so an unread failure is still reported.
struct Cache<A, E> {
    fiber: Fiber<A, E>,
    exit: Option<Exit<A, E>>,
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Fiber<A, E> {
    /// Turns this into a handle that can be cloned, where each clone gives a clone of the exit.
    ///
    /// ```
    /// use fibrant::spawn;
    ///
    /// # futures::executor::block_on(async {
    /// let config = spawn(async { Ok::<_, String>("verbose") }).shared();
    /// assert_eq!(config.clone().await, Ok("verbose"));
    /// assert_eq!(config.try_exit(), Some(Ok("verbose")));
    /// # });
    /// ```
    pub fn shared(self) -> SharedFiber<A, E> {
        let handle = self.handle();
        SharedFiber {
            result: Arc::new(Mutex::new(Cache { fiber: self, exit: None })),
            handle,
            ended: None,
            is_done: false,
        }
    }
}

impl<A, E> SharedFiber<A, E> {
    /// An untyped handle, with which to interrupt or inspect the fiber.
    pub fn handle(&self) -> FiberHandle {
        self.handle.clone()
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> SharedFiber<A, E> {
    /// Waits for the fiber, and succeeds or fails as it did. It does not merge
    /// [`FiberRef`](crate::FiberRef)s.
    ///
    /// # Cancel safety
    /// This method is cancel safe: the fiber goes on, and its exit can still be had.
    #[track_caller]
    pub fn join(&self) -> Effect<A, E> {
        let site = Location::caller();
        let mut this =
            Self { ended: Some(Ended::new(Arc::clone(&self.handle.0), site)), ..self.clone() };
        Effect::waiting_without_cleanup(site, move |run| match Pin::new(&mut this).poll(run.cx) {
            Poll::Ready(exit) => Poll::Ready(Effect::done(exit)),
            Poll::Pending => this
                .try_exit()
                .map(Effect::done)
                .or_else(|| run.check().map(Effect::interrupted))
                .map_or(Poll::Pending, Poll::Ready),
        })
    }

    /// The exit, if the fiber has ended.
    pub fn try_exit(&self) -> Option<Exit<A, E>> {
        let Cache { fiber, exit } = &mut *self.result.lock();
        if exit.is_none() {
            *exit = fiber.try_take();
        }
        exit.clone()
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Future for SharedFiber<A, E> {
    type Output = Exit<A, E>;

    #[track_caller]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let site = Location::caller();
        let Self { handle, ended, .. } = &mut *self;
        ready!(
            Pin::new(ended.get_or_insert_with(|| Ended::new(Arc::clone(&handle.0), site))).poll(cx)
        );
        self.is_done = true;
        Poll::Ready(self.try_exit().expect("the fiber has ended"))
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> FusedFuture
    for SharedFiber<A, E>
{
    fn is_terminated(&self) -> bool {
        self.is_done
    }
}

impl<A, E> Clone for SharedFiber<A, E> {
    fn clone(&self) -> Self {
        Self {
            result: Arc::clone(&self.result),
            handle: self.handle.clone(),
            ended: None,
            is_done: false,
        }
    }
}

impl<A, E> Debug for SharedFiber<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.0.describe("SharedFiber", f)
    }
}
