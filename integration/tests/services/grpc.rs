//! `FiberLayer` on a tonic server, with tonic's own client.

use std::convert::Infallible;
use std::future::pending;
use std::task::{Context, Poll};

use axum::http::{Request, Response};
use fibrant::host::FiberLayer;
use fibrant::sync::Latch;
use fibrant::{fork, future, yield_now};
use futures::future::BoxFuture;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tower::{Service, ServiceExt};

use crate::support::watchdog;

/// What tonic would generate from a `.proto` file, less the messages.
#[derive(Clone)]
struct Jobs {
    entered: Latch,
    cleaned_up: Latch,
}

impl NamedService for Jobs {
    const NAME: &str = "Jobs";
}

impl Service<Request<Body>> for Jobs {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Self { entered, cleaned_up } = self.clone();
        Box::pin(async move {
            if request.uri().path() == "/Jobs/Fork" {
                let message = fork(async { Ok::<_, Infallible>("forked") }).join().await?;
                return Ok(Status::ok(message).into_http());
            }
            let work = async {
                entered.count_down();
                pending().await
            };
            let cleanup = async {
                yield_now().await;
                cleaned_up.count_down();
            };
            future::ensuring(work, cleanup).await
        })
    }
}

async fn call(channel: Channel, path: &str) -> Status {
    let request = Request::post(path).body(Body::empty()).unwrap();
    Status::from_header_map(channel.oneshot(request).await.unwrap().headers()).unwrap()
}

#[test]
fn a_tonic_handler_can_fork_and_cleans_up_after_a_cancelled_call() {
    watchdog(|| {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let jobs = Jobs { entered: Latch::new(1), cleaned_up: Latch::new(1) };
            let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
            let url = format!("http://{}", incoming.local_addr().unwrap());
            let server = Server::builder().layer(FiberLayer::new()).add_service(jobs.clone());
            tokio::spawn(server.serve_with_incoming(incoming));
            let channel = Channel::from_shared(url).unwrap().connect().await.unwrap();

            tokio::select! {
                status = call(channel.clone(), "/Jobs/Hang") => panic!("it answered {status}"),
                () = jobs.entered.wait() => {}
            }
            jobs.cleaned_up.wait().await;
            assert_eq!(call(channel, "/Jobs/Fork").await.message(), "forked");
        });
    });
}
