//! reqwest, on loopback.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::{Arc, Barrier};
use std::thread;

use axum::Router;
use axum::response::{Sse, sse::Event};
use axum::routing::get;
use fibrant::Runtime;
use fibrant::stream::from_producer;
use fibrant::sync::Latch;
use fibrant_http::{Server, peer_addr};
use futures::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Events, Running, Version, app, on_threads, watchdog, with_tokio};

fn client(version: Version) -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy();
    let builder = if version == Version::Http2 { builder.http2_prior_knowledge() } else { builder };
    builder.build().unwrap()
}

#[test]
fn both_protocols_share_a_port_under_tokio_main() {
    with_tokio(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, done) = (format!("http://{}", listener.local_addr().unwrap()), Latch::new(1));
        let server = Server::new(listener, app(&Events::new())).until(done.wait()).run();
        let clients = async {
            let expected = [reqwest::Version::HTTP_11, reqwest::Version::HTTP_2];
            for (version, expected) in Version::ALL.into_iter().zip(expected) {
                let response = client(version).get(&url).send().await.unwrap();
                assert_eq!(response.version(), expected);
                assert_eq!(response.text().await.unwrap(), "hello");
            }
            done.count_down();
        };
        tokio::join!(server, clients).0.unwrap();
    });
}

#[test]
fn requests_run_on_all_the_bundled_workers() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(3).enable_tokio().build().unwrap();
        // Each holds its thread until all have one. On HTTP/2 they share a connection.
        let all = Arc::new(Barrier::new(3));
        let meet = async move || (all.wait(), format!("{:?}", thread::current().id())).1;
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(fibrant_http::serve(listener, Router::new().route("/", get(meet))));

        with_tokio(async move {
            for client in Version::ALL.map(client) {
                let ask = async |_| client.get(&url).send().await?.text().await;
                let threads = try_join_all((0..3).map(ask)).await.unwrap();
                assert_eq!(HashSet::<String>::from_iter(threads).len(), 3);
            }
        });
    });
}

#[test]
fn server_sent_events_arrive_one_by_one_and_clean_up() {
    on_threads(|version| async move {
        let events = Events::new();
        let log = events.clone();
        let subscribe = async move || {
            Sse::new(from_producer(1, async move |out| {
                out.emit(Event::default().data("first")).await;
                log.wait_for("read the first").await;
                out.emit(Event::default().data("second")).await;
                log.hang::<Result<(), Infallible>>().await
            }))
        };
        let server = Running::start(Router::new().route("/", get(subscribe))).await;
        let mut response = client(version).get(server.url("/")).send().await.unwrap();
        assert_eq!(response.chunk().await.unwrap().unwrap(), "data: first\n\n");
        events.push("read the first");
        assert_eq!(response.chunk().await.unwrap().unwrap(), "data: second\n\n");
        events.wait_for("entered").await;
        drop(response);
        server.stop().await;
        assert_eq!(events.count("cleaned up"), 1);
    });
}

#[test]
fn a_handler_can_learn_the_address_of_its_peer() {
    on_threads(|_| async move {
        let app = Router::new().route("/", get(async || peer_addr().unwrap().to_string()));
        let server = Running::start(app).await;
        let mut socket = TcpStream::connect(server.socket_address()).await.unwrap();
        socket.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        assert!(response.ends_with(&socket.local_addr().unwrap().to_string()), "{response}");
        server.stop().await;
    });
}
