//! A tower layer that makes each request a fiber.

use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tower_layer::Layer;
use tower_service::Service;

use crate::fiber::{Current, Effect, Fiber, IntoEffect, Launch, ambient_roots};
use crate::runtime::Handle;
use crate::support::site::Site;

/// Runs each request of a tower service, such as an axum or tonic router, as a fiber of its own.
///
/// - The handler can [`fork`](crate::fork), has its own [`FiberRef`](crate::FiberRef)s, and its borrowed
///   cleanup is protected. The inner service's `call` runs in the fiber too.
/// - When the server drops the response future, as it does when the client leaves, the fiber is
///   interrupted and cleans up.
/// - A panic reaches outer layers as that panic, after the cleanup.
///
/// The fiber starts when the response future is first polled, and ends before the response is handed
/// on. So a body that is streamed afterwards must not rely on the handler's forks.
///
/// ```
/// use std::convert::Infallible;
/// use std::pin::Pin;
/// use std::task::{Context, Poll};
///
/// use fibrant::{Fiber, fork, host::FiberLayer};
/// use tower_layer::Layer;
/// use tower_service::Service;
///
/// #[derive(Clone)]
/// struct Double;
///
/// impl Service<u32> for Double {
///     // ...
/// #   type Response = u32;
/// #   type Error = Infallible;
/// #   type Future = Pin<Box<dyn Future<Output = Result<u32, Infallible>> + Send>>;
/// #   fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
/// #       Poll::Ready(Ok(()))
/// #   }
///     fn call(&mut self, number: u32) -> Self::Future {
///         let child: Fiber<u32> = fork(async move { Ok(2 * number) });
///         Box::pin(child.join().into_future())
///     }
/// }
///
/// let mut service = FiberLayer::new().layer(Double);
/// assert_eq!(futures::executor::block_on(service.call(21)), Ok(42));
/// ```
///
/// # A request that is interrupted while its client waits
///
/// A shutdown does that, and a runtime that has shut down treats every new request so. The layer knows
/// nothing of the protocol, so it answers with its [`fallback`](Self::fallback). Without one, the response
/// future panics with a message that says so, and a server then closes the connection.
#[derive(Clone, Debug)]
pub struct FiberLayer<F = ()> {
    placement: Placement,
    fallback: F,
}

/// Where the fibers of a layer go.
#[derive(Clone, Debug)]
struct Placement {
    runtime: Option<Handle>,
    site: Site,
}

impl FiberLayer {
    /// Each request is a child of the fiber that polls its response, such as a connection of
    /// [`serve`](super::serve), and inherits its refs and services. If a plain task polls it, it is a root
    /// as from [`spawn`](crate::spawn).
    #[track_caller]
    pub fn new() -> Self {
        Self { placement: Placement { runtime: None, site: Location::caller() }, fallback: () }
    }

    /// Each request is a root of `runtime`. It shows in that runtime's dumps and counters, and a shutdown
    /// interrupts it and waits for its cleanup.
    #[track_caller]
    pub fn on(runtime: Handle) -> Self {
        let placement = Placement { runtime: Some(runtime), site: Location::caller() };
        Self { placement, fallback: () }
    }

    /// Sets the response to a request that is interrupted while its client waits, such as a 503.
    pub fn fallback<T>(
        self,
        respond: impl Fn() -> T + Send + Sync + 'static,
    ) -> FiberLayer<Fallback<T>> {
        FiberLayer { placement: self.placement, fallback: Fallback(Arc::new(respond)) }
    }
}

impl Default for FiberLayer {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl<S, F: Clone> Layer<S> for FiberLayer<F> {
    type Service = FiberService<S, F>;

    fn layer(&self, inner: S) -> FiberService<S, F> {
        FiberService { inner, layer: self.clone() }
    }
}

/// What [`FiberLayer::fallback`] was given.
pub struct Fallback<T>(Arc<dyn Fn() -> T + Send + Sync>);

impl<T> Clone for Fallback<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Debug for Fallback<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fallback").finish_non_exhaustive()
    }
}

/// A service behind a [`FiberLayer`].
#[derive(Clone, Debug)]
pub struct FiberService<S, F = ()> {
    inner: S,
    layer: FiberLayer<F>,
}

impl<S, F> FiberService<S, F> {
    fn respond<R>(
        &mut self,
        request: R,
        fallback: Option<Fallback<S::Response>>,
    ) -> ResponseFuture<S::Response, S::Error>
    where
        S: Service<R, Response: Send + 'static, Error: Send + 'static, Future: Send>,
        S: Clone + Send + 'static,
        R: Send + 'static,
    {
        // It is this value that `poll_ready` has made ready, and not its clone.
        let unready = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, unready);
        let placement = self.layer.placement.clone();
        let work = async move {
            let response = inner.call(request);
            // It may hold capacity, such as a place in a buffer, that the response does not need.
            drop(inner);
            Ok(response.await)
        };
        let state = State::Unstarted(Box::new(Effect::built(work, placement.site)));
        ResponseFuture { state, placement, fallback }
    }
}

impl<S, R> Service<R> for FiberService<S>
where
    S: Service<R, Response: Send + 'static, Error: Send + 'static, Future: Send>,
    S: Clone + Send + 'static,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        self.respond(request, None)
    }
}

impl<S, R, T> Service<R> for FiberService<S, Fallback<T>>
where
    S: Service<R, Response = T, Error: Send + 'static, Future: Send>,
    S: Clone + Send + 'static,
    R: Send + 'static,
    T: Send + 'static,
{
    type Response = T;
    type Error = S::Error;
    type Future = ResponseFuture<T, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        self.respond(request, Some(self.layer.fallback.clone()))
    }
}

/// The future of a [`FiberService`].
///
/// # Cancel safety
/// Dropping it interrupts the request. The fiber that polled it waits for that cleanup before it ends.
/// After a drop outside a fiber, [`wait_for_cleanup`](crate::wait_for_cleanup) does.
#[must_use = "the request does not start until this is awaited"]
pub struct ResponseFuture<T, E> {
    state: State<Result<T, E>>,
    placement: Placement,
    fallback: Option<Fallback<T>>,
}

enum State<A> {
    Unstarted(Box<Effect<A>>),
    Running(Fiber<A>),
    Finished,
}

impl Placement {
    fn start<A: Send + 'static>(&self, work: Effect<A>) -> Fiber<A> {
        Current::with(|fiber| {
            work.into_fiber(match (&self.runtime, fiber) {
                (Some(runtime), _) => Launch::new(runtime.roots().local(), self.site, None),
                // The innermost scope, and the fiber too, may end while the response is still wanted.
                (None, Some(fiber)) => Launch::new(fiber.own_nursery(), self.site, Some(fiber))
                    .working_for(fiber)
                    .branch(),
                (None, None) => Launch::new(ambient_roots().local(), self.site, None),
            })
        })
    }
}

impl<T: Send + 'static, E: Send + 'static> Future for ResponseFuture<T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        let site = self.placement.site;
        if let State::Unstarted(_) = self.state
            && let State::Unstarted(work) = std::mem::replace(&mut self.state, State::Finished)
        {
            self.state = State::Running(self.placement.start(*work));
        }
        let State::Running(fiber) = &mut self.state else {
            panic!("a response of the `FiberLayer` at {site} was polled after it had finished")
        };
        let exit = ready!(fiber.poll_exit(site, cx.waker()));
        let record = Arc::clone(&fiber.record);
        self.state = State::Finished;
        Poll::Ready(exit.unwrap_or_else(|cause| match (cause.defect(), &self.fallback) {
            (Some(defect), _) => {
                // A panic carries one reason, and the others must not vanish.
                if cause.reasons().len() > 1 {
                    record.report(cause.clone());
                }
                defect.resume()
            }
            (None, Some(Fallback(respond))) => Ok(respond()),
            (None, None) => panic!(
                "a request behind the `FiberLayer` at {site} was interrupted, or its runtime has shut \
                 down, so it has no response; `FiberLayer::fallback` sets one for this case: {cause:?}"
            ),
        }))
    }
}

impl<T, E> Drop for ResponseFuture<T, E> {
    fn drop(&mut self) {
        if let State::Running(fiber) = &self.state {
            fiber.record.dismiss(self.placement.site);
        }
    }
}

impl<T, E> Debug for ResponseFuture<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
