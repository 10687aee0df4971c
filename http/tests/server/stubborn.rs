//! No client can make a stop take longer than the grace and the cleanup.

use std::future::pending;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::routing::{any, post};
use fibrant::{Effect, future, now, sleep, spawn};
use fibrant_http::Server;
use futures::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

use crate::support::{
    Events, HOUR, MILLI, Running, SECOND, Version, app, in_memory, on_threads, on_virtual_time,
    raw, stream_of,
};

const GRACE: Duration = Duration::from_secs(10);

/// Lets everything settle, and then stops the server.
async fn time_to_stop(server: Running) -> Duration {
    sleep(SECOND).await;
    let start = now();
    server.stop().await;
    start.elapsed()
}

#[test]
fn a_client_that_never_reads_is_given_the_grace_and_no_more() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let server = Running::with(app(&events), Server::run).await;
        let _socket = raw::send(&server, version, &raw::get(version, 1, "/endless")).await;
        assert_eq!(time_to_stop(server).await, GRACE + MILLI);
        assert_eq!(events.all(), ["entered", "cleaned up"]);
    });
}

#[test]
fn a_client_that_has_sent_nothing_or_is_in_its_handshake_is_closed_at_once() {
    on_virtual_time(|_| async move {
        let server = Running::with(app(&Events::new()), Server::run).await;
        let _socket = server.dial().await;
        assert_eq!(time_to_stop(server).await, Duration::ZERO);

        let ((listener, address), events) = (in_memory(), Events::new());
        let log = events.clone();
        let handshake = move |socket| {
            let log = log.clone();
            async move { Ok((log.hang::<()>().await, socket).1) }
        };
        let server = Server::with_handshake(listener, handshake, app(&events));
        let server = Running::of(server, address, Server::run);
        let _socket = server.dial().await;
        assert_eq!(time_to_stop(server).await, MILLI);
        assert_eq!(events.all(), ["entered", "cleaned up"]);
    });
}

#[test]
fn a_client_that_never_finishes_its_header_is_closed_after_a_second() {
    on_virtual_time(|version| async move {
        let server = Running::with(app(&Events::new()), Server::run).await;
        let _socket = raw::send(&server, version, &raw::half_a_header(version)).await;
        assert_eq!(time_to_stop(server).await, SECOND);
    });
}

#[test]
fn an_idle_client_that_ignores_goaway_is_closed_after_a_second() {
    on_virtual_time(|_| async move {
        let server = Running::with(app(&Events::new()), Server::run).await;
        let _socket = raw::send(&server, Version::Http2, &raw::get(Version::Http2, 1, "/")).await;
        assert_eq!(time_to_stop(server).await, SECOND);
    });
}

#[test]
fn an_upload_that_never_ends_cannot_hold_a_masked_request() {
    on_virtual_time(|version| async move {
        let masked = async |body: Body| drop(future::uninterruptible(body.collect()).await);
        let server = Running::with(Router::new().route("/", post(masked)), Server::run).await;
        let mut client = server.connect(version).await;
        let upload = stream_of(stream::iter(["half"]).chain(stream::pending()));
        let response = client.send(Request::post("/").body(upload).unwrap()).await;
        assert_eq!(time_to_stop(server).await, GRACE + 250 * MILLI);
        assert_eq!(response.await.unwrap().status(), 503);
    });
}

#[test]
fn a_socket_that_other_code_has_taken_is_waited_for_and_then_shut_down() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let handler = async move |request: Request| {
            let is_connect = request.method() == Method::CONNECT;
            spawn(Effect::infallible(async move {
                let mut socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                while socket.read_u8().await.is_ok() {
                    log.push("read");
                }
                log.push("shut down");
                sleep(HOUR).await;
                log.push("let go");
            }));
            if is_connect { StatusCode::OK } else { StatusCode::SWITCHING_PROTOCOLS }
        };
        let server = Running::with(Router::new().route("/", any(handler)), Server::run).await;
        let mut client = server.connect(version).await;
        let mut socket = client.upgrade("/").await;
        let write_late = async {
            sleep(GRACE).await;
            socket.write_u8(7).await.unwrap();
        };
        assert_eq!(futures::join!(time_to_stop(server), write_late).0, GRACE);
        assert!(socket.read_u8().await.is_err());
        events.wait_for("let go").await;
        assert_eq!(events.all(), ["read", "shut down", "let go"]);
    });
}

/// An HTTP/2 client that has always sent more. Each `None` is a read that finds nothing for an instant.
struct Flood {
    reads: Box<dyn Iterator<Item = Option<Vec<u8>>> + Send>,
    unread: Vec<u8>,
}

impl AsyncRead for Flood {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let unread = Some(std::mem::take(&mut self.unread)).filter(|bytes| !bytes.is_empty());
        let Some(bytes) = unread.or_else(|| self.reads.next().unwrap()) else {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        let (now, later) = bytes.split_at(bytes.len().min(buffer.remaining()));
        buffer.put_slice(now);
        self.unread = later.into();
        Poll::Ready(Ok(()))
    }
}

fn stops_in_spite_of(flood: fn(u32) -> Option<Vec<u8>>) {
    on_threads(move |_| async move {
        let ((listener, address), events) = (in_memory(), Events::new());
        let log = events.clone();
        let connect = move |_| {
            let log = log.clone();
            let reads =
                (0..).inspect(move |read| _ = (*read == 1000).then(|| log.push("flooding")));
            let reads = [Some(raw::greeting(Version::Http2))].into_iter().chain(reads.map(flood));
            let flood = Flood { reads: Box::new(reads), unread: Vec::new() };
            std::future::ready(Ok(tokio::io::join(flood, tokio::io::sink())))
        };
        let server =
            Server::with_handshake(listener, connect, Router::new().fallback(pending::<()>));
        let server = Running::of(server, address, |server| server.grace(MILLI).run());
        let _socket = server.dial().await;
        events.wait_for("flooding").await;
        server.stop().await;
    });
}

#[test]
fn a_client_that_never_pauses_cannot_keep_its_connection_from_stopping() {
    // The server must ignore frames of a kind that it does not know.
    stops_in_spite_of(|_| Some(raw::frame(0xEE, 0, 0, &[])));
}

#[test]
fn a_client_that_always_has_another_stream_cannot_keep_its_connection_from_stopping() {
    // Each stream is reset only after it has been accepted, so hyper's own limit on resets is not reached.
    stops_in_spite_of(|read| {
        let reset =
            if read < 2 { Vec::new() } else { raw::frame(raw::RST_STREAM, 0, read - 1, &[0; 4]) };
        read.is_multiple_of(2).then(|| [reset, raw::get(Version::Http2, read + 1, "/")].concat())
    });
}
