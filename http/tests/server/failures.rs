//! Clients that leave, and requests that panic or fail.

use std::future::{Ready, pending};
use std::io;

use axum::Router;
use axum::body::Body;
use axum::http::{Request, Response};
use axum::routing::{get, post};
use fibrant::stream::from_producer;
use fibrant::sync::Latch;
use fibrant::{FiberHandle, channel, fork_linked, future, sleep};
use fibrant_http::Server;
use futures::{StreamExt, stream};
use http_body_util::BodyExt;

use crate::support::{
    Events, Running, SECOND, Version, app, everywhere, expect_reports, in_memory, next_text,
    on_virtual_time, stream_of, text,
};

#[test]
fn a_client_that_leaves_interrupts_its_request() {
    everywhere(|version| async move {
        for path in ["/hang", "/stream", "/endless"] {
            let events = Events::new();
            let server = Running::start(app(&events)).await;
            let mut client = server.connect(version).await;
            let _response = client.ask(path).await;
            events.wait_for("entered").await;
            client.leave().await;
            events.wait_for("cleaned up").await;
            server.stop().await;
            assert_eq!(events.all(), ["entered", "cleaned up"]);
        }
    });
}

#[test]
fn a_body_that_waits_for_its_client_to_read_still_cleans_up() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let mut client = server.connect(version).await;
        let _response = client.get("/endless").await;
        sleep(SECOND).await;
        client.leave().await;
        server.stop().await;
        assert_eq!(events.all(), ["entered", "cleaned up"]);
    });
}

#[test]
fn a_client_that_leaves_in_mid_upload_interrupts_its_request() {
    everywhere(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let deaf_to_errors =
            async move |body: Body| futures::join!(log.hang::<()>(), body.collect()).0;
        let server = Running::start(Router::new().route("/", post(deaf_to_errors))).await;
        let mut client = server.connect(version).await;
        let upload = stream_of(stream::iter(["half"]).chain(stream::pending()));
        let _response = client.send(Request::post("/").body(upload).unwrap()).await;
        events.wait_for("entered").await;
        client.leave().await;
        events.wait_for("cleaned up").await;
        server.stop().await;
    });
}

#[test]
fn a_client_that_leaves_stops_the_producer_of_its_body() {
    everywhere(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let handler = async move || {
            Body::from_stream(from_producer(1, async move |out| {
                out.emit("first").await;
                log.hang::<io::Result<()>>().await
            }))
        };
        let server = Running::start(Router::new().route("/", get(handler))).await;
        let mut client = server.connect(version).await;
        let _response = client.get("/").await;
        events.wait_for("entered").await;
        client.leave().await;
        server.stop().await;
        assert_eq!(events.all(), ["entered", "cleaned up"]);
    });
}

#[test]
fn a_stream_that_is_reset_interrupts_only_its_own_request() {
    everywhere(|_| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let mut client = server.connect(Version::Http2).await;
        let (first, second) = (client.ask("/hang").await, client.ask("/stream").await);
        events.wait_for_count("entered", 2).await;
        drop(first);
        events.wait_for("cleaned up").await;
        assert_eq!(text(client.get("/").await).await, "hello");
        assert_eq!(events.count("cleaned up"), 1);

        drop(second);
        server.stop().await;
        assert_eq!(events.count("cleaned up"), 2);
    });
}

#[test]
fn an_upgrade_that_hyper_gives_up_ends_its_request() {
    on_virtual_time(|_| async move {
        let events = Events::new();
        let log = events.clone();
        // hyper refuses this answer to a CONNECT, as it does any answer after a reset.
        let handler = async move || {
            fibrant::fork(log.when_stopped("cleaned up"));
            [("content-length", "5")]
        };
        let server = Running::start(Router::new().fallback(handler)).await;
        let mut client = server.connect(Version::Http2).await;
        let response = client.send(Request::connect("/").body(Body::empty()).unwrap()).await;
        assert!(response.await.is_err());
        assert!(future::timeout(SECOND, events.wait_for("cleaned up")).await.is_some());
        server.stop().await;
    });
}

#[test]
fn a_panic_gives_a_500_after_its_cleanup_and_is_reported_once() {
    everywhere(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let broken = async move || {
            future::ensuring::<(), _>(async { panic!("a bug") }, log.push_later("cleaned up")).await
        };
        let server = Running::start(app(&events).route("/broken", get(broken))).await;
        let mut client = server.connect(version).await;
        assert_eq!(client.get("/broken").await.status(), 500);
        assert_eq!(events.all(), ["cleaned up"]);
        assert_eq!(text(client.get("/").await).await, "hello", "the connection goes on");
        server.stop().await;
        expect_reports(&["a bug"]);
    });
}

#[test]
fn a_panic_in_a_body_ends_it_with_an_error_and_is_reported_once() {
    everywhere(|version| async move {
        let go_on = Latch::new(1);
        let gate = go_on.clone();
        let broken = async move || {
            let second = async move {
                gate.wait().await;
                panic!("a bug")
            };
            stream_of(stream::iter(["first"]).chain(stream::once(second)))
        };
        let server = Running::start(Router::new().route("/", get(broken))).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;
        assert_eq!(next_text(&mut response).await.unwrap(), "first");
        go_on.count_down();
        assert_eq!(next_text(&mut response).await, None);
        server.stop().await;
        expect_reports(&["a bug"]);
    });
}

#[test]
fn a_body_that_fails_is_sent_up_to_its_error() {
    everywhere(|version| async move {
        let rows = || stream::iter([Ok("first"), Err(io::Error::other("no more rows"))]);
        let app = Router::new().route("/", get(async move || Body::from_stream(rows())));
        let server = Running::start(app).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;
        assert_eq!(next_text(&mut response).await.unwrap(), "first");
        assert_eq!(next_text(&mut response).await, None);
        server.stop().await;
    });
}

#[test]
fn an_interrupted_body_does_not_pass_for_complete_when_its_source_ends_too() {
    on_virtual_time(|version| async move {
        let (started, requests) = channel::unbounded();
        let handler = async move || {
            let (source, body) = channel::unbounded::<&str>();
            started.try_send((FiberHandle::current().unwrap(), source)).unwrap();
            stream_of(body)
        };
        let server = Running::start(Router::new().route("/", get(handler))).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;

        // A runtime's shutdown does this, when it interrupts a request and its fork together.
        let (request, source) = requests.recv().await.unwrap();
        request.interrupt();
        drop(source);
        assert_eq!(next_text(&mut response).await, None);
        server.stop().await;
    });
}

#[test]
fn a_service_that_fails_or_panics_in_its_call_gives_a_500() {
    everywhere(|version| async move {
        let service =
            tower::service_fn(|request: Request<_>| -> Ready<Result<Response<Body>, _>> {
                assert!(request.uri().path() == "/fail", "a bug");
                std::future::ready(Err("overloaded"))
            });
        for (path, report) in [("/fail", "overloaded"), ("/panic", "a bug")] {
            let (listener, address) = in_memory();
            let server = Running::of(Server::new(listener, service), address, Server::run);
            assert_eq!(server.connect(version).await.get(path).await.status(), 500);
            server.stop().await;
            expect_reports(&[report]);
        }
    });
}

#[test]
fn a_linked_failure_gives_a_500_and_an_interruption_a_503() {
    everywhere(|version| async move {
        let linked = async || {
            fork_linked(async { Err("lost the lease") });
            pending::<()>().await;
        };
        let interrupted = async || {
            FiberHandle::current().unwrap().interrupt();
            pending::<()>().await;
        };
        let app = Router::new().route("/linked", get(linked)).route("/stop", get(interrupted));
        let server = Running::start(app).await;
        let mut client = server.connect(version).await;
        assert_eq!(client.get("/linked").await.status(), 500);
        assert_eq!(client.get("/stop").await.status(), 503);
        server.stop().await;
        expect_reports(&["lost the lease"]);
    });
}
