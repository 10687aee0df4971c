use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::set_once::{Listener, SetOnce};
use crate::cause::{Cause, Exit};
use crate::fiber::Effect;
use crate::select::{Attempt, Filterable, Source};
use crate::wait::blocking;

/// An [`Exit`] that is set once, from anywhere, and awaited by many. Clones are the same promise.
///
/// A call that comes too late gets its argument back. Each waiter gets a clone of the exit. Unlike
/// with a oneshot channel, dropping the other clones does not end a wait: if nobody completes the
/// promise, the wait lasts until it is interrupted.
///
/// ```
/// let port = fibrant::sync::Promise::<u16>::new();
/// let server = port.clone();
/// std::thread::spawn(move || server.succeed(8080));
/// assert_eq!(futures::executor::block_on(port.wait()).unwrap(), 8080);
/// assert_eq!(port.succeed(80), Err(80));
/// ```
#[doc(alias("oneshot", "Deferred", "SetOnce"))]
pub struct Promise<A, E = Infallible>(Arc<SetOnce<Exit<A, E>>>);

impl<A, E> Promise<A, E> {
    /// Makes a promise that is not complete.
    pub fn new() -> Self {
        Self(Arc::new(SetOnce::new()))
    }

    /// Completes the promise with a value or a typed failure.
    ///
    /// ```
    /// use fibrant::sync::Promise;
    ///
    /// let port = Promise::new();
    /// assert!(port.complete("8080".parse::<u16>()).is_ok());
    /// assert_eq!(port.try_get(), Some(Ok(8080)));
    /// ```
    pub fn complete(&self, result: Result<A, E>) -> Result<(), Result<A, E>> {
        self.0.set(result, |result| result.map_err(Cause::fail))
    }

    /// Completes the promise with `exit`, such as that of a fiber.
    pub fn complete_exit(&self, exit: Exit<A, E>) -> Result<(), Exit<A, E>> {
        self.0.set(exit, |exit| exit)
    }

    /// Completes the promise with a value.
    ///
    /// ```
    /// use fibrant::sync::Promise;
    ///
    /// let winner = Promise::<&str>::new();
    /// assert_eq!(winner.succeed("ann"), Ok(()));
    /// assert_eq!(winner.succeed("bob"), Err("bob"));
    /// ```
    pub fn succeed(&self, value: A) -> Result<(), A> {
        self.0.set(value, Ok)
    }

    /// Completes the promise with a typed failure.
    pub fn fail(&self, error: E) -> Result<(), E> {
        self.0.set(error, |error| Err(Cause::fail(error)))
    }

    /// Whether the promise is complete.
    pub fn is_done(&self) -> bool {
        self.0.is_set()
    }
}

impl<A: Clone, E: Clone> Promise<A, E> {
    /// Waits for the exit.
    ///
    /// ```
    /// use fibrant::{Cause, sync::Promise};
    ///
    /// # futures::executor::block_on(async {
    /// let port = Promise::<u16, &str>::new();
    /// let server = port.clone();
    /// std::thread::spawn(move || server.fail("address in use"));
    /// assert_eq!(port.wait().await, Err(Cause::fail("address in use")));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is cancel safe: the exit stays in the promise.
    #[doc(alias = "await")]
    #[track_caller]
    pub fn wait(&self) -> PromiseWait<A, E> {
        PromiseWait(Listener::new(&self.0, Location::caller()))
    }

    /// The exit, if the promise is complete.
    pub fn try_get(&self) -> Option<Exit<A, E>> {
        self.0.get()
    }

    /// [`wait`](Self::wait) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn wait_blocking(&self) -> Exit<A, E> {
        blocking::block_outside_fiber("Promise::wait_blocking", self.wait())
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Promise<A, E> {
    /// An effect that waits for the promise, and ends as it did.
    ///
    /// ```
    /// use fibrant::{spawn, sync::Promise};
    ///
    /// # futures::executor::block_on(async {
    /// let port = Promise::<u16>::new();
    /// let url = spawn(port.wait_effect().map(|port| format!("localhost:{port}")));
    /// port.succeed(80).unwrap();
    /// assert_eq!(url.await.unwrap(), "localhost:80");
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// Cancelling it does not affect the promise.
    #[track_caller]
    pub fn wait_effect(&self) -> Effect<A, E> {
        Effect::from_future(self.wait()).flat_map(Effect::from_exit)
    }
}

impl<A, E> Clone for Promise<A, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A, E> Default for Promise<A, E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A, E> Debug for Promise<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Promise")
            .field("done", &self.is_done())
            .field("waiters", &self.0.waiters())
            .finish()
    }
}

/// The future of [`Promise::wait`], and a [`Source`].
///
/// # Cancel safety
///
/// Dropping it changes nothing.
#[must_use = "futures do nothing unless they are awaited"]
pub struct PromiseWait<A, E = Infallible>(Listener<Exit<A, E>>);

impl<A: Clone, E: Clone> Future for PromiseWait<A, E> {
    type Output = Exit<A, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        self.0.poll(cx)
    }
}

impl<A: Clone, E: Clone> Source for PromiseWait<A, E> {
    type Output = Exit<A, E>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Exit<A, E>> {
        self.0.attempt(attempt, |_| true)
    }

    fn withdraw(&mut self) {
        self.0.withdraw();
    }
}

impl<A: Clone, E: Clone> Filterable for PromiseWait<A, E> {
    type Item = Exit<A, E>;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&Exit<A, E>) -> bool,
    ) -> Option<Exit<A, E>> {
        self.0.attempt(attempt, accept)
    }
}

impl<A, E> Debug for PromiseWait<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PromiseWait").field("done", &self.0.once.is_set()).finish()
    }
}
