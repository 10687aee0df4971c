//! The order of a stop, with clients that behave.

use std::io;

use axum::Router;
use axum::routing::get;
use fibrant::sync::Latch;
use fibrant::{Effect, Pool, Runtime, fork, future, now, sleep, wait_for_cleanup};
use fibrant_http::{Server, stopping};
use futures::{FutureExt, StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use crate::support::{
    Events, HOUR, MILLI, Running, SECOND, Socket, Version, app, everywhere, in_memory, next_text,
    on_virtual_time, raw, stream_of, text, watchdog, with_tokio,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Until,
    Interruption,
    Drop,
}

/// Runs `server` in a block that drops it when `signal` opens.
fn dropped_at(signal: Latch, server: Effect<(), io::Error>) -> Effect<(), io::Error> {
    Effect::new(async move {
        futures::future::select(server.into_future(), signal.wait()).await;
        Ok(())
    })
}

#[test]
fn every_kind_of_stop_goes_in_the_same_order() {
    on_virtual_time(|version| async move {
        for way in [Way::Until, Way::Interruption, Way::Drop] {
            let (events, drop_signal) = (Events::new(), Latch::new(1));
            let log = events.clone();
            let slow = async move || {
                log.push("entered");
                stopping().await;
                log.push("saw the stop");
                sleep(9 * SECOND).await;
                "in time"
            };
            let server =
                Running::with(app(&events).route("/slow", get(slow)), |server| match way {
                    Way::Drop => dropped_at(drop_signal.clone(), server.run()),
                    _ => server.run(),
                });
            let server = server.await;
            let connect = || server.connect(version);
            let [mut idle, mut slow, mut hung, mut streaming] =
                [connect().await, connect().await, connect().await, connect().await];
            text(idle.get("/").await).await;
            let (slow, hung) = (slow.ask("/slow").await, hung.ask("/hang").await);
            let mut stream = streaming.get("/stream").await;
            assert_eq!(next_text(&mut stream).await.unwrap(), "first");
            events.wait_for_count("entered", 3).await;

            let start = now();
            match way {
                Way::Until => server.signal.count_down(),
                Way::Interruption => server.fiber.handle().interrupt(),
                Way::Drop => drop_signal.count_down(),
            }
            events.wait_for("saw the stop").await;
            assert!(server.address.try_dial().await.is_none(), "the listener closes first");
            sleep(MILLI).await;
            assert!(idle.ask("/").await.await.is_err(), "an idle connection closes at once");

            assert_eq!(text(slow.await.unwrap()).await, "in time");
            assert_eq!(events.count("cleaned up"), 0);
            assert_eq!(hung.await.unwrap().status(), 503);
            assert_eq!(next_text(&mut stream).await, None);

            let exit = server.fiber.await;
            assert_eq!(events.count("cleaned up"), 2);
            assert_eq!(start.elapsed(), 10 * SECOND + MILLI, "the default grace, and the cleanup");
            assert_eq!(exit.is_err_and(|it| it.is_interrupted_only()), way == Way::Interruption);
        }
    });
}

#[test]
fn requests_that_outlast_the_grace_get_a_503_and_clean_up() {
    everywhere(|version| async move {
        let events = Events::new();
        let server = Running::with(app(&events), |server| server.grace(MILLI).run()).await;
        let mut responses = Vec::new();
        let mut client = server.connect(version).await;
        for _ in 0..50 {
            responses.push(client.ask("/hang").await);
            if version == Version::Http1 {
                client = server.connect(version).await;
            }
        }
        events.wait_for_count("entered", 50).await;
        server.stop().await;
        assert_eq!(events.count("cleaned up"), 50);
        for response in responses {
            assert_eq!(response.await.unwrap().status(), 503);
        }
    });
}

#[test]
fn stopping_ends_a_stream_in_good_order() {
    everywhere(|version| async move {
        let ticks = async || {
            let ticks = stream::iter(["tick"]).chain(stream::pending()).take_until(stopping());
            stream_of(ticks.chain(stream::iter(["goodbye"])))
        };
        let server = Running::start(Router::new().route("/", get(ticks))).await;
        let mut client = server.connect(version).await;
        let mut response = client.get("/").await;
        assert_eq!(next_text(&mut response).await.unwrap(), "tick");
        server.stop().await;
        assert_eq!(text(response).await, "goodbye");
    });
}

#[test]
fn a_download_that_began_before_the_stop_arrives_whole() {
    const SIZE: usize = 16 << 20;
    everywhere(|version| async move {
        let app = Router::new().route("/", get(async || vec![b'x'; SIZE]));
        let server = Running::start(app).await;
        let mut client = server.connect(version).await;
        let response = client.get("/").await;
        let ((), body) = futures::join!(server.stop(), text(response));
        assert_eq!(body.len(), SIZE);
    });
}

#[test]
fn a_slow_reader_has_the_whole_grace() {
    const SIZE: usize = 4 << 20;
    on_virtual_time(|version| async move {
        // With `writev`, hyper keeps the body's own data until it is written. Without, it keeps a copy.
        for writev in [true, false] {
            let app = Router::new().route("/", get(async || vec![b'x'; SIZE]));
            let server = Running::with(app, |server| {
                server.grace(HOUR).http1(move |http1| _ = http1.writev(writev)).run()
            });
            let server = server.await;
            let mut client = server.connect(version).await;
            let response = client.get("/").await;
            let read_late = sleep(HOUR / 2).then(|()| text(response));
            assert_eq!(futures::join!(server.stop(), read_late).1.len(), SIZE);
        }
    });
}

#[test]
fn an_http2_client_can_still_write_while_it_reads_the_last_response() {
    on_virtual_time(|_| async move {
        let server = Running::start(app(&Events::new())).await;
        let mut socket = raw::send(&server, Version::Http2, &[]).await;
        sleep(SECOND).await;
        server.signal.count_down();
        raw::answer_ping(&mut socket).await;
        raw::read_to_end(&mut socket).await;

        sleep(MILLI).await;
        socket.write_all(&raw::window_update(0, 1000)).await.unwrap();
        let start = now();
        drop(socket);
        server.stop().await;
        assert_eq!(now(), start);
    });
}

#[test]
fn an_http2_response_that_has_been_written_and_not_read_keeps_its_connection() {
    on_virtual_time(|_| async move {
        // The pipe takes the whole response, as a kernel's buffer would.
        let ((listener, address), (ours, theirs)) = (in_memory(), tokio::io::duplex(4 << 20));
        let app = Router::new().route("/", get(async || vec![b'x'; 1 << 20]));
        let server = Running::of(Server::new(listener, app), address, Server::run);
        server.address.offer(Ok(theirs));
        let mut socket: Socket = Box::new(ours);
        let request = [raw::greeting(Version::Http2), raw::get_all(Version::Http2, "/")];
        socket.write_all(&request.concat()).await.unwrap();
        sleep(SECOND).await;

        server.signal.count_down();
        sleep(4 * SECOND).await;
        raw::answer_ping(&mut socket).await;
        sleep(4 * SECOND).await;
        socket.write_all(&raw::window_update(0, 1000)).await.unwrap();
        drop(socket);
        server.stop().await;
    });
}

#[test]
fn a_request_that_is_committing_when_the_grace_ends_gives_its_own_response() {
    on_virtual_time(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let commit = async move || {
            let commit = async {
                log.push("entered");
                stopping().await;
                sleep(SECOND + 100 * MILLI).await;
            };
            future::uninterruptible(commit).await;
            "committed"
        };
        let app = Router::new().route("/", get(commit));
        let server = Running::with(app, |server| server.grace(SECOND).run()).await;
        let mut client = server.connect(version).await;
        let response = client.ask("/").await;
        events.wait_for("entered").await;
        server.stop().await;
        assert_eq!(text(response.await.unwrap()).await, "committed");
    });
}

#[test]
fn slow_cleanup_holds_up_the_end_of_the_server_but_not_the_503() {
    everywhere(|version| async move {
        let (events, go_on) = (Events::new(), Latch::new(1));
        let (log, gate) = (events.clone(), go_on.clone());
        let handler = async move || {
            fork(Effect::<()>::never().ensuring(Effect::infallible(gate.wait())));
            log.hang::<()>().await
        };
        let app = Router::new().route("/", get(handler));
        let server = Running::with(app, |server| server.grace(MILLI).run()).await;
        let mut client = server.connect(version).await;
        let response = client.ask("/").await;
        events.wait_for("entered").await;
        server.signal.count_down();
        assert_eq!(response.await.unwrap().status(), 503);
        assert!(!server.fiber.is_done());
        go_on.count_down();
        server.stop().await;
    });
}

#[test]
fn a_scope_around_the_server_closes_its_pool_after_the_last_cleanup() {
    everywhere(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let close = move |()| Effect::infallible(log.clone().push_later("closed"));
        let pool = Pool::new(1, || Effect::<_>::succeed(()), close);
        let (lender, log) = (pool.clone(), events.clone());
        let handler = async move || {
            let _connection = lender.get().await.unwrap();
            log.hang::<()>().await
        };
        let server = Running::with(Router::new().route("/", get(handler)), |server| {
            Effect::scoped(|scope| {
                scope.defer(Effect::infallible(async move { pool.close().await }));
                server.grace(MILLI).run()
            })
        });
        let server = server.await;
        let mut client = server.connect(version).await;
        let _response = client.ask("/").await;
        events.wait_for("entered").await;
        assert!(server.fiber.interrupt().await.is_err());
        assert_eq!(events.all(), ["entered", "cleaned up", "closed"]);
    });
}

#[test]
fn http2_sends_goaway_when_the_stop_begins() {
    on_virtual_time(|_| async move {
        let events = Events::new();
        let server = Running::with(app(&events), Server::run).await;
        let request = raw::get(Version::Http2, 1, "/hang");
        let mut socket = raw::send(&server, Version::Http2, &request).await;
        events.wait_for("entered").await;
        server.stop().await;
        let kinds = raw::frame_kinds(&raw::read_to_end(&mut socket).await);
        let position = |kind| kinds.iter().position(|it| *it == kind).unwrap();
        assert!(position(raw::GOAWAY) < position(raw::HEADERS), "{kinds:?}");
    });
}

#[test]
fn a_server_that_tokio_drops_stops_in_the_background() {
    with_tokio(async {
        let events = Events::new();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hang", listener.local_addr().unwrap());
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let response = tokio::spawn(client.get(url).send());
        tokio::select! {
            _ = Server::new(listener, app(&events)).grace(MILLI).run() => unreachable!(),
            () = events.wait_for("entered") => {}
        }
        wait_for_cleanup().await;
        assert_eq!(events.all(), ["entered", "cleaned up"]);
        assert_eq!(response.await.unwrap().unwrap().status(), 503);
    });
}

#[test]
fn a_runtime_that_shuts_down_cuts_the_grace_short_and_breaks_no_cleanup() {
    watchdog(|| {
        let events = Events::new();
        let runtime = Runtime::builder().workers(2).enable_tokio().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(Server::new(listener, app(&events)).grace(HOUR).run());

        with_tokio(async move {
            let client = reqwest::Client::builder().no_proxy().http2_prior_knowledge();
            let client = client.build().unwrap();
            let hung = tokio::spawn(client.get(format!("http://{address}/hang")).send());
            let streaming = client.get(format!("http://{address}/stream")).send().await.unwrap();
            events.wait_for_count("entered", 2).await;
            let shutdown = tokio::task::spawn_blocking(|| runtime.shutdown(6 * SECOND));
            shutdown.await.unwrap().unwrap();
            assert_eq!(events.count("cleaned up"), 2);
            assert_eq!(hung.await.unwrap().unwrap().status(), 503);
            assert!(streaming.bytes().await.is_err());
        });
    });
}
