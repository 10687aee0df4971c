//! axum's websockets, which it runs in tokio tasks, with tokio-tungstenite as the client.

use axum::Router;
use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{self, WebSocket};
use axum::routing::any;
use fibrant::fork;
use futures::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

use crate::support::{Events, MILLI, Running, on_threads};

async fn echo(socket: &mut WebSocket) {
    while let Some(Ok(message)) = socket.recv().await {
        let _ = socket.send(message).await;
    }
}

fn app(events: &Events) -> Router {
    let events = events.clone();
    let polite = async |upgrade: WebSocketUpgrade| {
        let stopping = fibrant_http::stopping();
        upgrade.on_upgrade(async |mut socket| {
            tokio::select! {
                () = echo(&mut socket) => {}
                () = stopping => socket.send(ws::Message::Close(None)).await.unwrap(),
            }
        })
    };
    let deaf = async move |upgrade: WebSocketUpgrade| {
        fork(events.when_stopped("request ended"));
        upgrade.on_upgrade(async move |mut socket| {
            echo(&mut socket).await;
            events.push("socket ended");
        })
    };
    Router::new().route("/polite", any(polite)).route("/deaf", any(deaf))
}

async fn open(server: &Running, path: &str) -> WebSocketStream<MaybeTlsStream<TcpStream>> {
    let (mut socket, _) = connect_async(server.url(path).replace("http", "ws")).await.unwrap();
    for message in [Message::text("hello"), Message::binary(vec![7; 1 << 20])] {
        socket.send(message.clone()).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap() == message);
    }
    socket
}

#[test]
fn the_request_of_a_websocket_ends_when_its_client_closes_it() {
    on_threads(|_| async move {
        let events = Events::new();
        let server = Running::start(app(&events)).await;
        let mut socket = open(&server, "/deaf").await;
        assert_eq!(events.count("request ended"), 0);
        socket.close(None).await.unwrap();
        events.wait_for("request ended").await;
        server.stop().await;
    });
}

#[test]
fn a_websocket_can_say_goodbye_when_the_server_stops() {
    on_threads(|_| async move {
        let server = Running::start(app(&Events::new())).await;
        let mut socket = open(&server, "/polite").await;
        server.stop().await;
        assert_eq!(socket.next().await.unwrap().unwrap(), Message::Close(None));
    });
}

#[test]
fn a_websocket_that_ignores_the_stop_is_shut_down_after_the_grace() {
    on_threads(|_| async move {
        let events = Events::new();
        let server = Running::with(app(&events), |server| server.grace(MILLI).run()).await;
        let mut socket = open(&server, "/deaf").await;
        server.stop().await;
        assert_eq!(events.count("request ended"), 1);
        events.wait_for("socket ended").await;
        assert!(socket.next().await.unwrap().is_err());
    });
}
