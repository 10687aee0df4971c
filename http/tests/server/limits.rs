//! The default limits, the settings, and bad input.

use std::io::{self, ErrorKind};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::routing::get;
use fibrant::sync::Latch;
use fibrant::{Dump, Effect, fork, future, now, sleep};
use fibrant_http::Server;
use futures::FutureExt;
use tokio::io::AsyncWriteExt;

use crate::support::{
    Events, HOUR, MILLI, Running, SECOND, Socket, Version, app, everywhere, expect_reports,
    in_memory, on_virtual_time, raw, text,
};

async fn time_to_close(mut socket: Socket) -> Duration {
    let start = now();
    raw::read_to_end(&mut socket).await;
    start.elapsed()
}

#[test]
fn a_client_has_thirty_seconds_for_its_header() {
    on_virtual_time(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        // One that has been told of the end, and does not react, gets a second more.
        let silent = if version == Version::Http2 { 31 * SECOND } else { 30 * SECOND };
        let (half, whole) = (raw::half_a_header(version), raw::get(version, 1, "/"));
        for (bytes, limit) in [(Vec::new(), silent), (half, 31 * SECOND), (whole, silent)] {
            assert_eq!(time_to_close(raw::send(&server, version, &bytes).await).await, limit);
        }
        server.stop().await;
    });
}

#[test]
fn the_time_for_a_header_begins_anew_after_each_response() {
    on_virtual_time(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        let mut client = server.connect(version).await;
        for _ in 0..5 {
            sleep(29 * SECOND).await;
            assert_eq!(text(client.get("/").await).await, "hello");
        }
        sleep(30 * SECOND + MILLI).await;
        assert!(client.ask("/").await.await.is_err());
        server.stop().await;
    });
}

#[test]
fn a_reader_may_pause_for_longer_than_a_header_may_take() {
    on_virtual_time(|version| async move {
        let app =
            Router::new().route("/", get(async || [vec![b'x'; 1 << 20], b"end".into()].concat()));
        let server = Running::start(app).await;
        let mut socket = raw::send(&server, version, &raw::get_all(version, "/")).await;
        sleep(HOUR).await;
        assert!(raw::read_to_end(&mut socket).await.windows(3).any(|it| it == b"end"));
        server.stop().await;
    });
}

#[test]
fn a_handshake_has_the_time_of_a_header_and_holds_up_no_other() {
    on_virtual_time(|version| async move {
        let ((listener, address), is_first) = (in_memory(), Latch::new(1));
        let handshake = move |socket| {
            let delay = if is_first.is_open() { Duration::ZERO } else { HOUR };
            is_first.count_down();
            sleep(delay).map(|()| Ok(socket))
        };
        let server = Server::with_handshake(listener, handshake, app(&Events::new()));
        let server = Running::of(server, address, |it| it.header_timeout(5 * SECOND).run());
        let stuck = server.dial().await;
        sleep(SECOND).await;
        assert_eq!(text(server.connect(version).await.get("/").await).await, "hello");
        assert_eq!(time_to_close(stuck).await, 4 * SECOND);
        server.stop().await;
    });
}

#[test]
fn a_request_may_take_longer_than_a_header() {
    on_virtual_time(|version| async move {
        for limit in [SECOND, Duration::MAX] {
            let app = Router::new().route("/", get(|| sleep(100 * SECOND).map(|()| "late")));
            let server = Running::with(app, |server| server.header_timeout(limit).run()).await;
            assert_eq!(text(server.connect(version).await.get("/").await).await, "late");
            server.stop().await;
        }
    });
}

#[test]
fn a_header_may_have_64_kib() {
    everywhere(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        for (size, status) in [(60 << 10, 200), (65 << 10, 431)] {
            let request = Request::get("/").header("cookie", "x".repeat(size));
            let mut client = server.connect(version).await;
            let response = client.send(request.body(Body::empty()).unwrap()).await;
            assert_eq!(response.await.unwrap().status(), status);
        }
        server.stop().await;
    });
}

/// Each request leaves a fork whose cleanup waits for `gate`. Only `/` gives a response.
fn slow_to_clean_up(events: &Events, gate: &Latch) -> Router {
    let (events, gate) = (events.clone(), gate.clone());
    Router::new().fallback(async move |request: Request<Body>| {
        fork(Effect::<()>::never().ensuring(Effect::infallible(gate.wait())));
        events.push("entered");
        if request.uri().path() != "/" {
            std::future::pending::<()>().await;
        }
    })
}

#[test]
fn a_stream_that_is_reset_counts_against_its_connection_until_it_has_cleaned_up() {
    on_virtual_time(|_| async move {
        let (events, gate) = (Events::new(), Latch::new(1));
        let app = slow_to_clean_up(&events, &gate);
        let server = Running::with(app, |server| server.max_streams(10).run()).await;
        let mut client = server.connect(Version::Http2).await;
        for _ in 0..100 {
            let _given_up = client.ask("/hang").await;
            sleep(MILLI).await;
        }
        let requests = |dump: Dump| dump.fibers().iter().filter(|it| it.is_interrupted).count();
        assert_eq!(events.count("entered"), 10);
        assert!(requests(Dump::current()) <= 20, "{}", Dump::current());

        let mut waiting = client.ask("/").await;
        assert!(future::timeout(SECOND, &mut waiting).await.is_none());
        gate.count_down();
        assert_eq!(waiting.await.unwrap().status(), 200);
        assert_eq!(events.count("entered"), 11, "a stream that is reset as it waits never starts");
        server.stop().await;
    });
}

#[test]
fn a_request_need_not_wait_for_the_cleanup_of_the_one_before_until_there_are_200() {
    on_virtual_time(|version| async move {
        let (events, gate) = (Events::new(), Latch::new(1));
        let server = Running::with(slow_to_clean_up(&events, &gate), Server::run).await;
        let mut client = server.connect(version).await;
        for _ in 0..200 {
            assert_eq!(client.get("/").await.status(), 200);
        }
        let mut waiting = client.ask("/").await;
        assert!(future::timeout(SECOND, &mut waiting).await.is_none());

        server.signal.count_down();
        assert_eq!(waiting.await.unwrap().status(), 503, "the grace has ended");
        gate.count_down();
        server.stop().await;
        assert_eq!(events.count("entered"), 200);
    });
}

#[test]
fn a_connection_counts_against_max_connections_until_it_has_cleaned_up() {
    on_virtual_time(|version| async move {
        let (events, gate) = (Events::new(), Latch::new(1));
        let app = slow_to_clean_up(&events, &gate);
        let server = Running::with(app, |server| server.max_connections(1).run()).await;
        let (mut first, mut second) =
            (server.connect(version).await, server.connect(version).await);
        assert_eq!(first.get("/").await.status(), 200);
        let mut waiting = second.ask("/").await;
        assert!(future::timeout(SECOND, &mut waiting).await.is_none());
        first.leave().await;
        assert!(future::timeout(SECOND, &mut waiting).await.is_none());
        gate.count_down();
        assert_eq!(waiting.await.unwrap().status(), 200);
        server.stop().await;
    });
}

#[test]
fn accept_pauses_when_it_runs_out_of_files() {
    on_virtual_time(|version| async move {
        let server = Running::start(app(&Events::new())).await;
        let start = now();
        (0..3).for_each(|_| server.address.offer(Err(io::Error::other("too many open files"))));
        assert_eq!(text(server.connect(version).await.get("/").await).await, "hello");
        assert_eq!(start.elapsed(), 300 * MILLI);
        server.stop().await;
        expect_reports(&["too many open files"]);
    });
}

#[test]
fn a_listener_that_is_broken_stops_the_server_in_good_order() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let server = Running::with(app(&events), Server::run).await;
        let mut client = server.connect(version).await;
        let response = client.ask("/hang").await;
        events.wait_for("entered").await;
        server.address.offer(Err(ErrorKind::InvalidInput.into()));
        assert_eq!(server.fiber.join().await.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(events.all(), ["entered", "cleaned up"]);
        assert_eq!(response.await.unwrap().status(), 503);
    });
}

#[test]
fn malformed_input_costs_that_connection_and_no_other() {
    everywhere(|version| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let mut bystander = server.connect(version).await;
        let _in_flight = bystander.ask("/hang").await;
        events.wait_for("entered").await;

        let chunked = b"POST /echo HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\nnot a size\r\n";
        let on_stream_zero = raw::frame(raw::RST_STREAM, 0, 0, &[0; 4]);
        for bytes in [&[0xFF; 100][..], chunked, &on_stream_zero] {
            let mut socket = raw::send(&server, version, bytes).await;
            let _ = socket.write_all(b"\r\n\r\n").await;
            raw::read_to_end(&mut socket).await;
        }
        assert_eq!(text(server.connect(version).await.get("/").await).await, "hello");
        assert_eq!(events.all(), ["entered"]);
        bystander.leave().await;
        server.stop().await;
    });
}

#[test]
fn the_settings_of_hyper_can_be_reached() {
    on_virtual_time(|version| async move {
        let server = Running::with(app(&Events::new()), |server| match version {
            Version::Http1 => server.http1(|http1| _ = http1.auto_date_header(false)).run(),
            Version::Http2 => server.http2(|http2| _ = http2.auto_date_header(false)).run(),
        });
        let server = server.await;
        for other in Version::ALL {
            let response = server.connect(other).await.get("/").await;
            assert_eq!(response.headers().contains_key("date"), other != version);
        }
        server.stop().await;
    });
}

#[test]
#[should_panic = "`max_connections` must be at least 1"]
fn a_limit_of_no_connections_is_refused() {
    drop(Server::new(in_memory().0, Router::new()).max_connections(0));
}
