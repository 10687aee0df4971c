//! hyper's client, in fibers, so that it also runs on virtual time.

use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use fibrant::{Effect, Fiber, fork};
use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;

use super::Socket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Http1,
    Http2,
}

impl Version {
    pub const ALL: [Self; 2] = [Self::Http1, Self::Http2];
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

/// One connection.
pub struct Client {
    sender: Sender,
    driver: Fiber<()>,
}

/// hyper's tasks end with the connection's driver.
#[derive(Clone)]
struct Tasks(fibrant::channel::Sender<BoxFuture<'static, ()>>);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        let _ = self.0.try_send(task.boxed());
    }
}

impl Client {
    pub async fn over(socket: Socket, version: Version) -> Self {
        let socket = TokioIo::new(socket);
        if version == Version::Http1 {
            let (sender, connection) = http1::handshake(socket).await.unwrap();
            let driver = fork(Effect::infallible(connection.with_upgrades().map(drop)));
            return Self { sender: Sender::Http1(sender), driver };
        }
        let (tasks, queue) = fibrant::channel::unbounded();
        let (sender, connection) = http2::handshake(Tasks(tasks), socket).await.unwrap();
        let driver = fork(Effect::infallible(async move {
            fork(Effect::infallible(connection.map(drop)));
            let mut running = Vec::new();
            while let Some(task) = queue.recv().await {
                running.push(fork(Effect::infallible(task)));
            }
            futures::future::join_all(running).await;
        }));
        Self { sender: Sender::Http2(sender), driver }
    }

    /// The request is on its way when this returns. Dropping the result gives it up.
    pub async fn send(
        &mut self,
        mut request: Request<Body>,
    ) -> BoxFuture<'static, hyper::Result<Response<Incoming>>> {
        match &mut self.sender {
            Sender::Http1(sender) => {
                let _ = sender.ready().await;
                sender.send_request(request).boxed()
            }
            Sender::Http2(sender) => {
                *request.uri_mut() = format!("http://test{}", request.uri()).parse().unwrap();
                sender.send_request(request).boxed()
            }
        }
    }

    pub async fn ask(
        &mut self,
        path: &str,
    ) -> BoxFuture<'static, hyper::Result<Response<Incoming>>> {
        self.send(Request::get(path).body(Body::empty()).unwrap()).await
    }

    pub async fn get(&mut self, path: &str) -> Response<Incoming> {
        self.ask(path).await.await.unwrap()
    }

    /// Asks for the protocol's kind of upgrade.
    pub async fn upgrade(&mut self, path: &str) -> TokioIo<Upgraded> {
        let (request, expected) = if let Sender::Http1(_) = self.sender {
            let request = Request::get(path).header("connection", "upgrade");
            (request.header("upgrade", "test"), StatusCode::SWITCHING_PROTOCOLS)
        } else {
            // The server's settings, which allow this, have arrived by the time of a response.
            self.get("/settings").await;
            let protocol = hyper::ext::Protocol::from_static("test");
            (Request::connect(path).extension(protocol), StatusCode::OK)
        };
        let response = self.send(request.body(Body::empty()).unwrap()).await.await.unwrap();
        assert_eq!(response.status(), expected);
        TokioIo::new(hyper::upgrade::on(response).await.unwrap())
    }

    /// Closes the socket with no goodbye.
    pub async fn leave(self) {
        let _ = self.driver.interrupt().await;
    }
}

pub async fn text(response: Response<Incoming>) -> String {
    let body = response.into_body().collect().await.unwrap().to_bytes();
    String::from_utf8(body.into()).unwrap()
}

/// The next frame of the body, or `None` if the body fails. It must not end.
pub async fn next_text(response: &mut Response<Incoming>) -> Option<String> {
    let frame = response.frame().await.expect("the body ended").ok()?;
    Some(String::from_utf8(frame.into_data().unwrap().into()).unwrap())
}
