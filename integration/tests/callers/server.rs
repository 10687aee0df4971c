//! A hyper server on loopback. Each connection is a fiber, and each request awaits an effect.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;

use fibrant::sync::Latch;
use fibrant::{Effect, Fiber, fork, future};
use futures::future::{Either, select};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};

use crate::support::yield_times;
use crate::tally::Tally;

/// What a connection does when it is interrupted.
#[derive(Clone, Copy)]
pub enum OnStop {
    Abort,
    FinishRequest,
}

/// It answers each request with its path.
#[derive(Clone)]
pub struct Server {
    pub address: SocketAddr,
    pub requests: Tally,
    /// A request for `/held` waits for this.
    pub gate: Latch,
}

impl Server {
    pub async fn start(on_stop: OnStop) -> (Self, Fiber<()>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let server = Self { address, requests: Tally::default(), gate: Latch::new(1) };
        let shared = server.clone();
        let fiber = fork(Effect::from_future(async move {
            loop {
                let (socket, _) = listener.accept().await.unwrap();
                fork(Effect::<()>::from_future(shared.clone().serve(socket, on_stop)));
            }
        }));
        (server, fiber)
    }

    /// An error only means that the client has left.
    async fn serve(self, socket: TcpStream, on_stop: OnStop) {
        let service = service_fn(|request| self.answer(&request).into_future());
        let mut connection =
            pin!(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
        if let OnStop::Abort = on_stop {
            return drop(connection.await);
        }
        future::uninterruptible(async {
            if let Either::Right(_) = select(connection.as_mut(), pin!(future::interrupted())).await
            {
                connection.as_mut().graceful_shutdown();
                drop(connection.await);
            }
        })
        .await;
    }

    fn answer(&self, request: &Request<Incoming>) -> Effect<Response<Full<Bytes>>, Infallible> {
        let (path, gate) = (request.uri().path().to_owned(), self.gate.clone());
        self.requests.count(Effect::from_future(async move {
            if path == "/held" {
                gate.wait().await;
            }
            yield_times(2).await;
            Response::new(path.into())
        }))
    }
}
