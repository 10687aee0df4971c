//! tonic's `Routes` and its client, with streams both ways.

use std::convert::Infallible;
use std::io;
use std::task::{Context, Poll};

use axum::http::{Request, Response, uri::PathAndQuery};
use bytes::{Buf, BufMut};
use fibrant::channel::{self, Sender};
use fibrant::{Fiber, fork};
use fibrant_http::Server;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::service::Routes;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use crate::support::{Events, MILLI, on_threads};

/// A message is one number.
struct Numbers;

impl Codec for Numbers {
    type Encode = u32;
    type Decode = u32;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Numbers {
    type Item = u32;
    type Error = Status;

    fn encode(&mut self, number: u32, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_u32(number);
        Ok(())
    }
}

impl Decoder for Numbers {
    type Item = u32;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<u32>, Status> {
        Ok(Some(buffer.get_u32()))
    }
}

/// What tonic would generate from a `.proto` file. Its one method doubles each number, and refuses zero.
#[derive(Clone)]
struct Doubler(Events);

impl tonic::server::NamedService for Doubler {
    const NAME: &str = "Doubler";
}

impl tower::Service<Request<Body>> for Doubler {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let events = self.0.clone();
        let double = tower::service_fn(move |request: tonic::Request<Streaming<u32>>| {
            fork(events.when_stopped("cleaned up"));
            let doubles = request.into_inner().and_then(async |number| match number {
                0 => Err(Status::invalid_argument("zero")),
                _ => Ok(2 * number),
            });
            std::future::ready(Ok(tonic::Response::new(doubles.boxed())))
        });
        async { Ok(tonic::server::Grpc::new(Numbers).streaming(double, request).await) }.boxed()
    }
}

async fn start(events: &Events) -> (Fiber<(), io::Error>, Channel) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = Server::new(listener, Routes::new(Doubler(events.clone()))).grace(MILLI);
    (fork(server.run()), Channel::from_shared(url).unwrap().connect().await.unwrap())
}

/// Begins a call, and has a few numbers go there and back, one at a time.
async fn call(channel: &Channel) -> (Sender<u32>, Streaming<u32>) {
    let (mut client, (numbers, input)) =
        (tonic::client::Grpc::new(channel.clone()), channel::unbounded());
    client.ready().await.unwrap();
    let path = PathAndQuery::from_static("/Doubler/Double");
    let response = client.streaming(tonic::Request::new(input), path, Numbers).await;
    let mut doubles = response.unwrap().into_inner();
    for number in 1..10 {
        numbers.send(number).await.unwrap();
        assert_eq!(doubles.message().await.unwrap(), Some(2 * number));
    }
    (numbers, doubles)
}

#[test]
fn a_call_streams_both_ways_and_ends_with_its_status() {
    on_threads(|_| async move {
        let (_server, channel) = start(&Events::new()).await;
        let (numbers, mut doubles) = call(&channel).await;
        drop(numbers);
        assert_eq!(doubles.message().await.unwrap(), None);

        let (numbers, mut doubles) = call(&channel).await;
        numbers.send(0).await.unwrap();
        assert_eq!(doubles.message().await.unwrap_err().code(), Code::InvalidArgument);
    });
}

#[test]
fn a_call_cleans_up_when_it_is_cancelled_and_when_the_server_stops() {
    on_threads(|_| async move {
        let events = Events::new();
        let (server, channel) = start(&events).await;
        let (cancelled, (_numbers, mut doubles)) = (call(&channel).await, call(&channel).await);
        assert_eq!(events.count("cleaned up"), 0);
        drop(cancelled);
        events.wait_for("cleaned up").await;

        assert!(server.interrupt().await.is_err());
        assert_eq!(events.count("cleaned up"), 2);
        assert!(doubles.message().await.is_err());
    });
}
