//! A tower layer that makes each request a fiber.

use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use tower_layer::Layer;
use tower_service::Service;

use crate::fiber::{Current, Effect, Fiber, InPlace, Launch, Prepared, ambient_roots};
use crate::runtime::Handle;
use crate::support::site::Site;
use crate::turn::{self, Refused};

/// Runs each request of a tower service, such as an axum or tonic router, as a fiber of its own.
///
/// - The handler can [`fork`](crate::fork), has its own [`FiberRef`](crate::FiberRef)s, and its borrowed
///   cleanup is protected. The inner service's `call` runs in the fiber too.
/// - When the server drops the response future, as it does when the client leaves, the fiber is
///   interrupted and cleans up.
/// - A panic reaches outer layers as that panic, after the cleanup.
///
/// Tower's contract holds. The inner `call` runs before the layer's `call` returns, on the very service
/// that was made ready. Its future starts when the response future is first polled.
///
/// The fiber ends before the response is handed on. So a body that is streamed afterwards must not rely on
/// the handler's forks.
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
    ///
    /// The request runs inside the poll of its response, as it would with no layer, so it sees the
    /// task-locals of outer layers. It gets a task of its own only to clean up after a drop.
    #[track_caller]
    pub fn new() -> Self {
        Self { placement: Placement { runtime: None, site: Location::caller() }, fallback: () }
    }

    /// Each request is a root of `runtime`. It shows in that runtime's dumps and counters, and a shutdown
    /// interrupts it and waits for its cleanup.
    ///
    /// The handler's future runs as a task of `runtime`, so it does not see the task-locals of outer layers.
    /// If the inner `call` forks, that task starts at once, so that a shutdown finds those fibers.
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
        S: Service<R, Response: Send + 'static, Error: Send + 'static, Future: Send> + 'static,
        R: 'static,
    {
        let placement = self.layer.placement.clone();
        let call = || Effect::built(self.inner.call(request).map(Ok), placement.site);
        let prepared = placement.launch(|launch| match &placement.runtime {
            // The runtime will refuse the fiber, so the handler must not begin.
            Some(runtime) if runtime.shared().is_shutting_down() => {
                Prepared::new(launch, Effect::never)
            }
            Some(runtime) => runtime.in_context(|| Prepared::new(launch, call)),
            None => Prepared::new(launch, call),
        });
        // The runtime's shutdown must find what the request has forked, and finds only fibers that have started.
        let state = match placement.runtime.is_some() && prepared.has_forked() {
            true => placement.start(prepared),
            false => State::Called(Box::new(prepared)),
        };
        ResponseFuture { state, placement, fallback, refused: Refused::default() }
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
#[must_use = "the handler's future does not start until this is awaited"]
pub struct ResponseFuture<T, E> {
    state: State<Result<T, E>>,
    placement: Placement,
    fallback: Option<Fallback<T>>,
    refused: Refused,
}

enum State<A> {
    Called(Box<Prepared<A>>),
    /// With the fiber's work, if this future is what polls it.
    Running(Fiber<A>, Option<InPlace>),
    Finished,
}

impl Placement {
    /// Calls `f` with what a request needs in order to start from here.
    fn launch<R>(&self, f: impl FnOnce(Launch<'_>) -> R) -> R {
        Current::with(|fiber| {
            f(match (&self.runtime, fiber) {
                (Some(runtime), _) => Launch::new(runtime.roots().local(), self.site, None),
                // The innermost scope, and the fiber too, may end while the response is still wanted.
                (None, Some(fiber)) => Launch::new(fiber.own_nursery(), self.site, Some(fiber))
                    .working_for(fiber)
                    .polled_in_place(),
                (None, None) => {
                    Launch::new(ambient_roots().local(), self.site, None).polled_in_place()
                }
            })
        })
    }

    fn start<A: Send + 'static>(&self, request: Prepared<A>) -> State<A> {
        self.launch(|launch| {
            if self.runtime.is_some() {
                return State::Running(request.start(launch), None);
            }
            let (fiber, work) = request.start_in_place(launch);
            State::Running(fiber, Some(work))
        })
    }
}

impl<T: Send + 'static, E: Send + 'static> Future for ResponseFuture<T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        let site = self.placement.site;
        if let State::Called(_) = self.state {
            // The request has a budget of its own, so a loop of requests that never wait would not yield.
            ready!(self.refused.metered_unless(false, site, cx, |_| Poll::Ready(())));
            if let State::Called(request) = std::mem::replace(&mut self.state, State::Finished) {
                self.state = self.placement.start(*request);
            }
        }
        let State::Running(fiber, work) = &mut self.state else {
            panic!("a response of the `FiberLayer` at {site} was polled after it had finished")
        };
        if work.as_mut().is_some_and(|work| work.poll(cx).is_pending()) {
            // The request's futures hold this task's waker, which the deadlock detector cannot count.
            turn::note_wait_without_waker(fiber.record.wait_at(site));
            turn::note_waker(cx.waker(), true);
            return Poll::Pending;
        }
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
        if let State::Running(fiber, _) = &self.state {
            fiber.record.dismiss(self.placement.site);
        }
    }
}

impl<T, E> Debug for ResponseFuture<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
