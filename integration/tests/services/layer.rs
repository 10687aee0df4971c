//! `FiberLayer`, on plain tower services and on axum.

use std::convert::Infallible;
use std::error::Error;
use std::future::{Ready, pending, ready};
use std::io::read_to_string;
use std::panic::AssertUnwindSafe;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use axum::response::IntoResponse;
use axum::routing::get;
use fibrant::host::FiberLayer;
use fibrant::sync::Latch;
use fibrant::{Effect, Fiber, FiberRef, fork, future, yield_now};
use futures::FutureExt;
use futures::executor::block_on;
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::serve::request;
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, on_every_host, watchdog, workers};

/// A request that never ends, with cleanup that waits.
#[derive(Clone)]
struct Stuck {
    entered: Latch,
    log: Log,
}

impl Stuck {
    fn new() -> Self {
        Self { entered: Latch::new(1), log: Log::default() }
    }

    async fn handle(self) -> Result<&'static str, Infallible> {
        let work = async {
            self.entered.count_down();
            pending().await
        };
        future::ensuring(work, async { self.log.note_later("cleaned up").await.unwrap() }).await
    }

    fn routes(&self) -> Router {
        let stuck = self.clone();
        Router::new().route("/", get(|| stuck.handle()))
    }
}

/// Runs `axum::serve` in plain tokio tasks.
fn on_tokio(routes: Router) -> (tokio::runtime::Runtime, std::net::SocketAddr) {
    let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let tokio = tokio.unwrap();
    let listener = tokio.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    tokio.spawn(axum::serve(listener, routes).into_future());
    (tokio, address)
}

#[test]
fn each_request_has_refs_of_its_own_from_its_call_on() {
    on_every_host(|| async {
        let user = FiberRef::new(0);
        let seen = user.clone();
        let service = FiberLayer::new().layer(service_fn(move |id| {
            assert_eq!(seen.get(), 0);
            seen.set(id);
            let seen = seen.clone();
            let child: Fiber<u32> = fork(yield_now().map(move |()| Ok(seen.get())));
            child.join().into_future()
        }));
        let both = futures::join!(service.clone().oneshot(1), service.oneshot(2));
        assert_eq!((both, user.get()), ((Ok(1), Ok(2)), 0));
    });
}

#[test]
fn a_fiber_that_drops_a_response_ends_after_the_cleanup() {
    on_every_host(|| async {
        let stuck = Stuck::new();
        let response = FiberLayer::new().layer(service_fn(Stuck::handle)).call(stuck.clone());
        let connection = future::until(stuck.entered.wait(), response).map(Ok::<_, ()>);
        assert_eq!(fork(connection).await, Ok(None));
        assert_eq!(stuck.log.take(), ["cleaned up"]);
    });
}

#[test]
fn a_client_that_leaves_axum_gets_its_cleanup() {
    watchdog(|| {
        let stuck = Stuck::new();
        let (tokio, address) = on_tokio(stuck.routes().layer(FiberLayer::new()));
        let client = request(address, "close");
        stuck.entered.wait_blocking();
        drop(client);
        tokio.block_on(stuck.log.wait_for("cleaned up"));
    });
}

#[test]
fn a_runtime_lists_its_requests_and_its_shutdown_answers_them_with_the_fallback() {
    watchdog(|| {
        let (stuck, runtime) = (Stuck::new(), workers(1));
        let layer = FiberLayer::on(runtime.handle().clone())
            .fallback(|| StatusCode::SERVICE_UNAVAILABLE.into_response());
        let (_tokio, address) = on_tokio(stuck.routes().layer(layer));
        let in_flight = request(address, "close");
        stuck.entered.wait_blocking();
        assert_eq!(runtime.metrics().alive, 1);
        assert_eq!(runtime.dump().fibers()[0].forked_at.file(), file!());

        runtime.shutdown(HOUR).unwrap();
        assert_eq!(stuck.log.take(), ["cleaned up"]);
        for client in [in_flight, request(address, "close")] {
            assert!(read_to_string(client).unwrap().starts_with("HTTP/1.1 503"));
        }
    });
}

#[test]
fn without_a_fallback_a_runtime_that_has_shut_down_gives_a_clear_panic() {
    watchdog(|| {
        let layer = FiberLayer::on(workers(1).handle().clone());
        let response = layer.layer(service_fn(Stuck::handle)).oneshot(Stuck::new());
        assert_panics("its runtime has shut down", || block_on(response));
    });
}

#[test]
fn a_panic_reaches_outer_layers_with_its_payload_after_the_cleanup() {
    on_every_host(|| async {
        let log = Log::default();
        let service = FiberLayer::new().layer(service_fn(|log: Log| {
            let work = Effect::<()>::sync(|| std::panic::resume_unwind(Box::new(7_u8)));
            work.ensuring(log.note_later("cleaned up")).into_future()
        }));
        let panic = AssertUnwindSafe(service.oneshot(log.clone())).catch_unwind().await;
        assert_eq!(panic.unwrap_err().downcast_ref(), Some(&7_u8));
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn the_service_that_was_made_ready_is_called_and_its_error_is_passed_on() {
    struct Reserving(bool);
    impl Clone for Reserving {
        fn clone(&self) -> Self {
            Self(false)
        }
    }
    impl Service<()> for Reserving {
        type Response = ();
        type Error = bool;
        type Future = Ready<Result<(), bool>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), bool>> {
            self.0 = true;
            Poll::Ready(Ok(()))
        }

        fn call(&mut self, (): ()) -> Self::Future {
            ready(Err(self.0))
        }
    }
    let response = FiberLayer::new().layer(Reserving(false)).oneshot(());
    assert_eq!(watchdog(|| block_on(response)), Err(true));
}

#[test]
fn it_meets_the_bounds_that_a_tonic_server_puts_on_a_layer() {
    fn accept<L>(_: L)
    where
        L: Layer<Router> + Clone,
        L::Service: Service<Request<Body>, Response = Response<Body>> + Clone + Send + 'static,
        <L::Service as Service<Request<Body>>>::Future: Send + 'static,
        <L::Service as Service<Request<Body>>>::Error:
            Into<Box<dyn Error + Send + Sync>> + Send + 'static,
    {
    }
    accept(FiberLayer::new());
    accept(FiberLayer::new().fallback(|| Response::new(Body::empty())));
}

#[test]
fn a_request_outlives_a_timeout_round_its_first_poll() {
    watchdog(|| {
        block_on(async {
            let gate = Latch::new(1);
            let opened = gate.clone();
            let service = service_fn(move |()| opened.wait_effect::<Infallible>().into_future());
            let mut response = FiberLayer::new().layer(service).call(());
            assert_eq!(future::until(yield_now(), &mut response).await, None);
            gate.count_down();
            assert_eq!(response.await, Ok(()));
        });
    });
}
