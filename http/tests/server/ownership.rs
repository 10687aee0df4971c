//! A request is a fiber under its server, and lasts as long as its response does.

use std::convert::Infallible;
use std::sync::LazyLock;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::routing::{any, get};
use fibrant::sync::{Latch, Ref};
use fibrant::{Dump, Effect, FiberHandle, FiberRef, Pool, channel, fork, service};
use futures::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{Events, Running, app, everywhere, next_text, stream_of, text};

#[test]
fn a_request_is_a_descendant_of_its_server_and_shows_in_dumps() {
    everywhere(|version| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let mut client = server.connect(version).await;
        let _response = client.ask("/hang").await;
        events.wait_for("entered").await;

        let dump = Dump::current();
        let named = |name| dump.fibers().iter().find(|fiber| fiber.name == Some(name)).unwrap();
        assert_eq!(named("request").parent, Some(named("connection").id));
        assert_eq!(named("connection").parent, Some(server.fiber.id()));
        client.leave().await;
        server.stop().await;
    });
}

#[test]
fn a_request_has_the_services_of_its_server_and_refs_of_its_own() {
    static USER: LazyLock<FiberRef<&str>> = LazyLock::new(|| FiberRef::new("nobody"));
    everywhere(|version| async move {
        let handler = async || {
            let before = USER.get();
            USER.set("ada");
            let body = async move { format!("{} {before} {}", service::get::<u32>(), USER.get()) };
            stream_of(stream::once(body))
        };
        let app = Router::new().route("/", get(handler));
        let server = Running::with(app, |server| server.run().provide(7_u32)).await;
        let mut client = server.connect(version).await;
        for _ in 0..2 {
            assert_eq!(text(client.get("/").await).await, "7 nobody ada");
        }
        server.stop().await;
    });
}

#[test]
fn a_request_and_its_forks_last_until_its_body_has_been_sent() {
    everywhere(|version| async move {
        let (events, go_on) = (Events::new(), Latch::new(1));
        let (log, gate) = (events.clone(), go_on.clone());
        let handler = async move || {
            let (request, (words, body)) = (FiberHandle::current(), channel::rendezvous());
            fork(log.when_stopped("fork stopped"));
            fork(async move {
                words.send("from ").await?;
                gate.wait().await;
                words.send("a fork").await
            });
            stream_of(body.inspect(move |_| assert_eq!(FiberHandle::current(), request)))
        };
        let server = Running::start(Router::new().route("/", get(handler))).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;
        assert_eq!(next_text(&mut response).await.unwrap(), "from ");
        assert_eq!(events.count("fork stopped"), 0);

        go_on.count_down();
        assert_eq!(text(response).await, "a fork");
        events.wait_for("fork stopped").await;
        server.stop().await;
    });
}

#[test]
fn a_loan_lasts_with_the_body_and_is_not_lent_again_in_mid_query() {
    everywhere(|version| async move {
        let opened = Ref::new(0);
        let open = move || Effect::<_>::succeed(opened.update(|count| (*count += 1, *count).1));
        let pool = Pool::new(1, open, |_| Effect::unit());
        let lender = pool.clone();
        let rows = async move || {
            let connection = lender.get().await.unwrap();
            let rows = stream::iter([()]).chain(stream::pending());
            stream_of(rows.map(move |()| connection.to_string()))
        };
        let server = Running::start(Router::new().route("/", get(rows))).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;
        assert_eq!(next_text(&mut response).await.unwrap(), "1");
        assert_eq!(pool.counts().in_use, 1);

        client.leave().await;
        assert_eq!(*pool.get().await.unwrap(), 2);
        server.stop().await;
        pool.close().await;
    });
}

#[test]
fn a_request_lasts_until_its_upgraded_connection_has_closed() {
    everywhere(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let handler = async move |request: Request| {
            let is_connect = request.method() == Method::CONNECT;
            fork(log.when_stopped("fork stopped"));
            fork(async move {
                let socket = TokioIo::new(hyper::upgrade::on(request).await?);
                let (mut input, mut output) = tokio::io::split(socket);
                anyhow::Ok(tokio::io::copy(&mut input, &mut output).await.ok())
            });
            if is_connect { StatusCode::OK } else { StatusCode::SWITCHING_PROTOCOLS }
        };
        let server = Running::start(Router::new().route("/", any(handler))).await;
        let mut client = server.connect(version).await;
        let mut socket = client.upgrade("/").await;
        for byte in 0..50 {
            socket.write_u8(byte).await.unwrap();
            assert_eq!(socket.read_u8().await.unwrap(), byte);
        }
        assert_eq!(events.count("fork stopped"), 0);

        drop(socket);
        events.wait_for("fork stopped").await;
        server.stop().await;
    });
}

#[cfg(feature = "tracing")]
#[test]
fn the_span_of_a_request_covers_its_body_and_its_cleanup() {
    use fibrant::future;
    use tracing::{Id, Span};

    tracing::subscriber::set_global_default(tracing_subscriber::registry()).unwrap();
    everywhere(|version| async move {
        let (seen, spans) = channel::unbounded::<(Option<&str>, Option<Id>)>();
        let note = move || {
            let span = Span::current();
            seen.try_send((span.metadata().map(|it| it.name()), span.id())).unwrap();
        };
        let handler = async move || {
            note();
            stream_of(stream::once(async move {
                note();
                future::ensuring(std::future::pending::<&str>(), async { note() }).await
            }))
        };
        let server = Running::start(Router::new().route("/", get(handler))).await;
        let mut client = server.connect(version).await;
        let _response = client.get("/").await;
        client.leave().await;
        server.stop().await;

        let spans: Vec<_> = spans.collect().await;
        assert_eq!(spans, vec![(Some("request"), spans[0].1.clone()); 3]);
    });
}

#[test]
fn any_tower_service_can_be_served() {
    everywhere(|version| async move {
        let (listener, address) = crate::support::in_memory();
        let service = tower::service_fn(async |request: Request<hyper::body::Incoming>| {
            Ok::<_, Infallible>(hyper::Response::new(request.uri().path().to_owned()))
        });
        let server = fibrant_http::Server::new(listener, service);
        let server = Running::of(server, address, |server| server.run());
        assert_eq!(text(server.connect(version).await.get("/path").await).await, "/path");
        server.stop().await;
    });
}

#[test]
#[should_panic = "`fibrant_http::stopping` was called outside a request"]
fn stopping_outside_a_request_says_so() {
    drop(fibrant_http::stopping());
}
