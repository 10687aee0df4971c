//! Setting a server up, accepting its connections, and stopping it.

use std::fmt::{self, Debug};
use std::future::{pending, ready};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fibrant::sync::{Latch, Semaphore};
use fibrant::{Effect, Scope, future, host};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite};
use tower_service::Service;

use crate::app::App;
use crate::context::ConnectionContext;
use crate::listener::{Accepted, Acceptor, Listener};
use crate::protocol::Executor;
use crate::settings::Settings;
use crate::{BoxError, connection};

/// Serves `app` on `listener` until the effect is interrupted or dropped.
///
/// It is short for `Server::new(listener, app).run()`. The [crate's page](crate) has examples.
pub fn serve<L, S, B>(listener: L, app: S) -> Effect<(), io::Error>
where
    L: Listener<Socket: AsyncRead + AsyncWrite + Unpin>,
    S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    Server::new(listener, app).run()
}

/// An HTTP server and its settings.
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use fibrant_http::Server;
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
/// Server::new(listener, Router::new().route("/", get(async || "hello")))
///     .grace(Duration::from_secs(3))
///     .max_connections(10_000)
///     .http2(|http2| _ = http2.adaptive_window(true))
///     .until(fibrant::sleep(Duration::from_millis(10)))
///     .run()
///     .await
/// # }
/// ```
#[must_use = "a server does nothing until the effect of `run` is awaited"]
pub struct Server {
    acceptor: Box<dyn Acceptor>,
    app: Box<dyn App>,
    signal: BoxFuture<'static, ()>,
    settings: Settings,
}

impl Server {
    /// A server for `app`, which is any tower service of HTTP, such as axum's `Router` or tonic's `Routes`.
    ///
    /// Each request gets a clone of `app`, and waits in its own fiber for that clone to be ready.
    pub fn new<L, S, B>(listener: L, app: S) -> Self
    where
        L: Listener<Socket: AsyncRead + AsyncWrite + Unpin>,
        S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        Self::with_handshake(listener, |socket| ready(Ok(socket)), app)
    }

    /// Like [`new`](Self::new), but each socket first goes through `handshake`, such as that of
    /// [TLS](crate#tls-and-other-listeners).
    ///
    /// The handshake runs in the connection's own fiber, so a slow one holds up no other client. If it
    /// fails, or outlasts the [`header_timeout`](Self::header_timeout), the connection is closed. The
    /// connection's requests inherit any `FiberRef` that it sets.
    #[doc(alias("tls", "https", "rustls"))]
    pub fn with_handshake<L, F, T, S, B>(
        listener: L,
        handshake: impl Fn(L::Socket) -> F + Send + Sync + 'static,
        app: S,
    ) -> Self
    where
        L: Listener,
        F: Future<Output = io::Result<T>> + Send,
        T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        Self {
            acceptor: Box::new((listener, Arc::new(handshake))),
            app: Box::new(app),
            signal: Box::pin(pending()),
            settings: Settings::default(),
        }
    }

    /// Sets how long requests in flight may go on once the server has begun to stop. The default is ten
    /// seconds.
    pub fn grace(mut self, limit: Duration) -> Self {
        self.settings.grace = limit;
        self
    }

    /// Has the server stop when `signal` is ready, and then end with `Ok(())`.
    #[doc(alias = "with_graceful_shutdown")]
    pub fn until(mut self, signal: impl Future + Send + 'static) -> Self {
        self.signal = Box::pin(signal.map(drop));
        self
    }

    /// Sets how many connections may be open at once. The default is no limit.
    ///
    /// At the limit the server does not accept, so further clients wait in the listener's backlog. A
    /// connection counts until all its requests have cleaned up.
    ///
    /// # Panics
    /// If `limit` is zero.
    #[track_caller]
    pub fn max_connections(mut self, limit: usize) -> Self {
        assert!(limit > 0, "`max_connections` must be at least 1");
        self.settings.max_connections = limit;
        self
    }

    /// Sets how many requests one connection may have at once. The default is 200.
    ///
    /// An HTTP/2 client is told this limit. On either protocol a request counts until it has cleaned up,
    /// even if its client has left, and a request over the limit waits. So use this in place of hyper's
    /// `max_concurrent_streams`, which changes only what the client is told.
    ///
    /// # Panics
    /// If `limit` is zero.
    #[track_caller]
    pub fn max_streams(mut self, limit: u32) -> Self {
        assert!(limit > 0, "`max_streams` must be at least 1");
        self.settings.max_streams = limit;
        self
    }

    /// Sets how long a client may take over its handshake, and over each request's header. The default is
    /// thirty seconds.
    ///
    /// The time for a header begins when the connection has no request left, so this also closes idle
    /// connections. It does so in good order, as a stop does, and cuts no response short.
    ///
    /// # Panics
    /// If `limit` is zero. For no limit, pass `Duration::MAX`.
    #[track_caller]
    pub fn header_timeout(mut self, limit: Duration) -> Self {
        assert!(!limit.is_zero(), "`header_timeout` must be more than zero");
        self.settings.header_timeout = limit;
        self
    }

    /// Changes hyper's settings for HTTP/1. `adjust` is called for each connection, after this server's own
    /// settings have been made.
    pub fn http1(mut self, adjust: impl Fn(&mut http1::Builder) + Send + Sync + 'static) -> Self {
        self.settings.http1.push(Box::new(adjust));
        self
    }

    /// Changes hyper's settings for HTTP/2, as [`http1`](Self::http1) does.
    pub fn http2(
        mut self,
        adjust: impl Fn(&mut http2::Builder<Executor>) + Send + Sync + 'static,
    ) -> Self {
        self.settings.http2.push(Box::new(adjust));
        self
    }

    /// The effect that serves. However it is [stopped](crate#stopping), it ends only after every request
    /// has cleaned up.
    ///
    /// # Errors
    /// It fails only if its [`Listener`] says that no more connections can come.
    pub fn run(self) -> Effect<(), io::Error> {
        let Self { acceptor, app, signal, settings } = self;
        // The nesting gives the order of a stop. The end of `accept` closes the listener, the finalizer is
        // the grace, and the end of the scope interrupts the connections that are left and waits for them.
        Effect::scoped(move |scope| {
            let (places, stopping) = (Semaphore::new(settings.max_connections), Latch::new(1));
            let connections = Connections { scope, places, stopping, settings: Arc::new(settings) };
            let accepting = future::until(signal, connections.clone().accept(acceptor, app));
            Effect::new(accepting.map(|failed| failed.unwrap_or(Ok(()))))
                .ensuring(Effect::infallible(connections.drain()))
        })
    }
}

impl Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { grace, header_timeout, max_connections, max_streams, .. } = &self.settings;
        f.debug_struct("Server")
            .field("grace", grace)
            .field("header_timeout", header_timeout)
            .field("max_connections", max_connections)
            .field("max_streams", max_streams)
            .finish_non_exhaustive()
    }
}

/// The connections of a server that is running.
#[derive(Clone)]
struct Connections {
    scope: Scope,
    /// Each connection holds one permit.
    places: Semaphore,
    stopping: Latch,
    settings: Arc<Settings>,
}

impl Connections {
    async fn accept(self, acceptor: Box<dyn Acceptor>, app: Box<dyn App>) -> io::Result<()> {
        let (this, acceptor) = (&self, &*acceptor);
        let next = move || async move {
            let place = this.places.acquire(1).await;
            Ok((acceptor.accept().await?, place))
        };
        host::serve(next, move |(Accepted { handshake, peer }, place)| {
            let (scope, settings) = (this.scope.clone(), Arc::clone(&this.settings));
            let connection = connection::serve(handshake, app.clone_box(), settings, place);
            // `host::serve` ends its own fibers as soon as it stops accepting, so this one forks another.
            // That inherits the context, and so passes it on to each request without copying it.
            let start = Effect::<_>::sync(move || drop(scope.fork(connection.named("connection"))));
            let context = ConnectionContext { stopping: this.stopping.clone(), peer };
            start.provide(context).into_future().map(drop)
        })
        .await
    }

    /// Tells the connections to stop, and waits for them for the grace.
    async fn drain(self) {
        self.stopping.count_down();
        let all_closed = self.places.acquire(self.settings.max_connections);
        future::timeout(self.settings.grace, all_closed).await;
    }
}
