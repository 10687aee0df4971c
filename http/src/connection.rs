//! A connection's fiber, from its handshake to the end of its last request.
//!
//! Its server gives it two signals. [`stopping`] begins the grace, and an interruption ends it.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use fibrant::sync::Permit;
use fibrant::{Effect, future, now, sleep, yield_now};
use futures_util::StreamExt;
use futures_util::future::{BoxFuture, Either, select};
use futures_util::stream::FuturesUnordered;
use tokio::io::AsyncReadExt;
use tracing::debug;

use crate::app::App;
use crate::context::stopping;
use crate::protocol::{self, Protocol, Version};
use crate::requests::Requests;
use crate::settings::Settings;
use crate::socket::{Io, Socket};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// How long a client gets to react to the end of its connection, if it has nothing left to read.
const ROUND_TRIP: Duration = Duration::from_secs(1);
/// A client's kernel takes this much even if the client does not read. More may still be in ours.
const RECEIVE_BUFFER: u64 = 64 << 10;
/// How many header timeouts a client gets to read what may be in the kernel.
const SLOW_READER: u32 = 10;
/// How long an interrupted request gets to give its own response, as one does that was committing.
const LAST_CALL: Duration = Duration::from_millis(250);
/// Enough turns to write the last responses, even if a budget cuts some of those turns short.
const LAST_TURNS: usize = 4;

/// `place` is given back once every request has cleaned up.
pub(crate) fn serve(
    handshake: BoxFuture<'static, io::Result<Box<dyn Io>>>,
    app: Box<dyn App>,
    settings: Arc<Settings>,
    place: Permit,
) -> Effect<()> {
    let limit = settings.header_timeout;
    let opened = async move {
        // A connection that has sent no request yet is idle, so a stop closes it.
        let opened = future::until(stopping(), future::timeout(limit, open(handshake))).await?;
        let opened = opened.unwrap_or_else(|| Err(ErrorKind::TimedOut.into()));
        opened.inspect_err(|error| debug!(%error, "a connection did not open")).ok()
    };
    Effect::infallible(opened).flat_map(move |opened| {
        let Some((io, first_bytes)) = opened else { return Effect::unit() };
        let connection = Connection::new(io, first_bytes, app, &settings);
        // Masked, as it has responses to send after its interruption.
        Effect::infallible(connection.run(place)).uninterruptible()
    })
}

/// Runs the handshake, and reads as much as it takes to tell HTTP/2 from HTTP/1.
async fn open(
    handshake: BoxFuture<'static, io::Result<Box<dyn Io>>>,
) -> io::Result<(Box<dyn Io>, Bytes)> {
    let (mut io, mut first_bytes) = (handshake.await?, Vec::new());
    while first_bytes.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&first_bytes) {
        // There is room for a usual header, since hyper doubles its buffer if it gets one in two parts.
        first_bytes.reserve(4 << 10);
        if io.read_buf(&mut first_bytes).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok((io, first_bytes.into()))
}

struct Connection {
    /// `None` once hyper has finished. After an upgrade, other code then has the socket.
    protocol: Option<Box<dyn Protocol>>,
    version: Version,
    socket: Socket,
    requests: Arc<Requests>,
    header_timeout: Duration,
}

impl Connection {
    fn new(io: Box<dyn Io>, first_bytes: Bytes, app: Box<dyn App>, settings: &Settings) -> Self {
        let is_http2 = first_bytes.starts_with(HTTP2_PREFACE);
        let version = if is_http2 { Version::Http2 } else { Version::Http1 };
        let socket = Socket::new(io);
        let requests = Arc::new(Requests::new(app, settings.max_streams as usize));
        let protocol = protocol::start(version, socket.lend(first_bytes), &requests, settings);
        let header_timeout = settings.header_timeout;
        Self { protocol: Some(protocol), version, socket, requests, header_timeout }
    }

    // This file has `select` in place of `future::until` and `future::timeout`. Those are scopes, so
    // they would interrupt the requests that hyper forks inside them.
    async fn run(mut self, place: Permit) {
        let is_interrupted = {
            let (serving, interrupted) = (pin!(self.serve()), pin!(future::interrupted()));
            matches!(select(serving, interrupted).await, Either::Right(_))
        };
        if is_interrupted {
            Box::pin(self.cut_off()).await;
        }
        // The socket closes before the wait, so that no cleanup can be left waiting for the client.
        let Self { protocol, socket, requests, .. } = self;
        requests.interrupt();
        drop((protocol, socket));
        requests.ended().await;
        drop(place);
    }

    async fn serve(&mut self) {
        let has_closed = {
            let serving = pin!(self.closes_before_idle(|it| it.header_timeout));
            matches!(select(serving, when_woken(stopping())).await, Either::Left((true, _)))
        };
        if !has_closed {
            // The boxes keep what only the end needs out of the memory of an idle connection.
            Box::pin(self.drain()).await;
        }
    }

    /// Finishes the requests that have begun, and takes no more.
    async fn drain(&mut self) {
        if let Some(protocol) = &mut self.protocol {
            protocol.begin_stop();
        }
        // hyper would wait for ever for the rest of a first header, or for the answer to a GOAWAY.
        let has_closed = self.closes_before_idle(Self::patience).await;
        // An HTTP/2 client writes while it reads. If that met a closed socket, the reset would discard
        // the end of its last response.
        if has_closed && self.version == Version::Http2 {
            let (mut input, mut nowhere) = (self.socket.lend(Bytes::new()), tokio::io::sink());
            future::timeout(self.patience(), tokio::io::copy(&mut input, &mut nowhere)).await;
        }
    }

    /// How long to wait for a client that has been told of the end, once nothing is left to send it.
    fn patience(&self) -> Duration {
        let output = &self.requests.output;
        match self.version {
            // hyper closes this as soon as it has written its buffer.
            Version::Http1 if output.finished_at().is_some() => Duration::MAX,
            Version::Http2 if output.bytes() > RECEIVE_BUFFER => {
                self.header_timeout.saturating_mul(SLOW_READER)
            }
            _ => ROUND_TRIP,
        }
    }

    /// Interrupts the requests that are left, and sends as much of their answers as the socket will take.
    async fn cut_off(&mut self) {
        let requests = Arc::clone(&self.requests);
        requests.interrupt();
        // The limit is there because a masked request may be waiting for its client.
        self.closes_before(select(pin!(requests.ended()), sleep(LAST_CALL))).await;
        requests.expire();
        for _ in 0..LAST_TURNS {
            self.closes_before(yield_now()).await;
        }
    }

    /// Runs the connection until it has closed or has had nothing to send for `limit`, and says whether
    /// it has closed. Its timer is set once for each such period, and not for each request.
    async fn closes_before_idle(&mut self, limit: fn(&Self) -> Duration) -> bool {
        let start = now();
        loop {
            let output = &self.requests.output;
            let idle_since = output.finished_at().map_or(start, |finished| finished.max(start));
            let idle = if output.has_unsent() { Duration::ZERO } else { idle_since.elapsed() };
            let left = limit(self).saturating_sub(idle);
            if left.is_zero() {
                return false;
            }
            if self.closes_before(when_woken(sleep(left))).await {
                return true;
            }
        }
    }

    /// Runs the connection until it has closed or `event` is ready, and says whether it has closed.
    async fn closes_before(&mut self, mut event: impl Future + Unpin) -> bool {
        poll_fn(|cx| match self.poll_closed(cx) {
            Poll::Ready(()) => Poll::Ready(true),
            Poll::Pending => Pin::new(&mut event).poll(cx).map(|_| false),
        })
        .await
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(protocol) = &mut self.protocol {
            let Poll::Ready(result) = protocol.poll(cx) else {
                // When a client leaves in the middle of an HTTP/1 upload, hyper only fails the body.
                if self.socket.has_read_end() {
                    self.requests.interrupt();
                }
                return Poll::Pending;
            };
            if let Err(error) = result {
                debug!(%error, "a connection failed");
            }
            self.protocol = None;
        }
        self.socket.poll_returned(cx)
    }
}

/// Polls `event` only when that has woken the fiber. Otherwise each request would read the clock, and take
/// a lock that all connections share.
fn when_woken(event: impl Future) -> impl Future + Unpin {
    FuturesUnordered::from_iter([event]).into_future()
}
