//! Hyper's connections as fibers, at both ends.

use fibrant::{Effect, Fiber, fork};
use http_body_util::{BodyExt, Empty};
use hyper::Request;
use hyper::body::Bytes;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::on_both_executors;
use crate::server::{OnStop, Server};

const CLIENTS: usize = 16;

type Client = SendRequest<Empty<Bytes>>;

async fn connect(server: &Server) -> (Client, Fiber<()>) {
    let socket = TcpStream::connect(server.address).await.unwrap();
    let (client, connection) = http1::handshake(TokioIo::new(socket)).await.unwrap();
    (client, fork(Effect::from_future(async { drop(connection.await) })))
}

async fn get(client: &mut Client, path: &str) -> hyper::Result<Bytes> {
    client.ready().await?;
    let response = client.send_request(Request::get(path).body(Empty::new()).unwrap()).await?;
    Ok(response.into_body().collect().await?.to_bytes())
}

/// The connections and replies of clients whose requests all wait at the gate.
async fn hold_requests(server: &Server) -> (Vec<Fiber<()>>, Vec<Fiber<Option<Bytes>>>) {
    let (mut connections, mut replies) = (Vec::new(), Vec::new());
    for _ in 0..CLIENTS {
        let (mut client, connection) = connect(server).await;
        connections.push(connection);
        replies
            .push(fork(Effect::from_future(async move { get(&mut client, "/held").await.ok() })));
    }
    server.requests.wait_for(|counts| counts.started == CLIENTS).await;
    (connections, replies)
}

#[test]
fn each_connection_answers_its_own_requests() {
    on_both_executors(|| async {
        let (server, _) = Server::start(OnStop::Abort).await;
        let shared = server.clone();
        let clients = Effect::for_each_par(0..CLIENTS, move |id| {
            let server = shared.clone();
            Effect::<()>::from_future(async move {
                let (mut client, _) = connect(&server).await;
                for path in (0..20).map(|n| format!("/{id}/{n}")) {
                    assert_eq!(get(&mut client, &path).await.unwrap(), path);
                }
            })
        });
        clients.await.unwrap();
        assert_eq!(server.requests.now().cleaned, CLIENTS * 20);
    });
}

#[test]
fn a_client_that_leaves_interrupts_its_request() {
    on_both_executors(|| async {
        let (server, _) = Server::start(OnStop::Abort).await;
        for connection in hold_requests(&server).await.0 {
            drop(connection.interrupt().await);
        }
        assert_eq!(server.requests.all_cleaned().await.succeeded, 0);
    });
}

#[test]
fn an_interrupted_server_ends_after_the_finalizers_of_its_requests() {
    on_both_executors(|| async {
        let (server, fiber) = Server::start(OnStop::Abort).await;
        let (_, replies) = hold_requests(&server).await;
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(server.requests.now().cleaned, CLIENTS);
        for reply in replies {
            assert_eq!(reply.await, Ok(None));
        }
    });
}

#[test]
fn a_masked_connection_finishes_the_request_in_flight() {
    on_both_executors(|| async {
        let (server, fiber) = Server::start(OnStop::FinishRequest).await;
        let (mut idle, idle_connection) = connect(&server).await;
        let (_, replies) = hold_requests(&server).await;
        get(&mut idle, "/").await.unwrap();
        fiber.handle().interrupt();
        // Once this is closed, the interruption has come as far as the connections.
        idle_connection.await.unwrap();
        server.gate.count_down();
        for reply in replies {
            assert_eq!(reply.await, Ok(Some("/held".into())));
        }
        assert!(fiber.await.unwrap_err().is_interrupted_only());
    });
}
