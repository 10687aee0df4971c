//! TCP echo on loopback, with both ends of each connection on the runtime that is measured.

use std::cell::RefCell;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use async_io::Async;
use fibrant_bench::figure::p99;

use crate::peers::{Host, Item, Peer};

const MESSAGE: usize = 64;
/// Round trips in one run, over all connections.
const TRIPS: usize = 8000;

pub trait Socket: Item {
    fn adopt(socket: TcpStream) -> Self;
    /// One read into a buffer with room to spare, as servers do. Loopback does not split a message.
    fn receive(&mut self, buffer: &mut [u8]) -> impl Future<Output = usize> + Send;
    fn send(&mut self, message: &[u8]) -> impl Future<Output = ()> + Send;
}

macro_rules! socket {
    ($socket:ty, $adopt:path, $($io:ident)::+) => {
        impl Socket for $socket {
            fn adopt(socket: TcpStream) -> Self {
                $adopt(socket).unwrap()
            }

            async fn receive(&mut self, buffer: &mut [u8]) -> usize {
                $($io)::+::AsyncReadExt::read(self, buffer).await.unwrap()
            }

            async fn send(&mut self, message: &[u8]) {
                $($io)::+::AsyncWriteExt::write_all(self, message).await.unwrap();
            }
        }
    };
}

socket!(tokio::net::TcpStream, tokio::net::TcpStream::from_std, tokio::io);
socket!(Async<TcpStream>, Async::new, futures_lite);

/// Connects once, and gives work that can be run many times.
pub fn prepare<S: Socket>(host: &impl Host, connections: usize) -> io::Result<impl Fn() -> u64> {
    let run = connect::<S>(host, connections, false)?;
    Ok(move || {
        run();
        (TRIPS / connections * connections) as u64
    })
}

/// Like [`prepare`], but the work gives the 99th percentile of its round trips.
pub fn prepare_p99<S: Socket>(
    host: &impl Host,
    connections: usize,
) -> io::Result<impl Fn() -> Duration> {
    let run = connect::<S>(host, connections, true)?;
    Ok(move || p99(run()))
}

/// The work gives the time of each round trip, if `is_timed`.
fn connect<S: Socket>(
    host: &impl Host,
    connections: usize,
    is_timed: bool,
) -> io::Result<impl Fn() -> Vec<Duration>> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let connect = |_| {
        let ends = [TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0];
        for end in &ends {
            end.set_nodelay(true)?;
            end.set_nonblocking(true)?;
        }
        Ok(ends)
    };
    let pairs = (0..connections).map(connect).collect::<io::Result<Vec<_>>>()?;
    let pairs = host.run(async { pairs.into_iter().map(|ends| ends.map(S::adopt)).collect() });
    let (pairs, each) = (RefCell::new(pairs), TRIPS / connections);
    Ok(move || {
        let (idle, times) = host.run(exchange(host.peer(), pairs.take(), each, is_timed));
        pairs.replace(idle);
        times
    })
}

async fn exchange<S: Socket>(
    peer: impl Peer,
    pairs: Vec<[S; 2]>,
    trips: usize,
    is_timed: bool,
) -> (Vec<[S; 2]>, Vec<Duration>) {
    let start = |[client, server]: [S; 2]| {
        (peer.spawn(ask(client, trips, is_timed)), peer.spawn(answer(server, trips)))
    };
    let tasks: Vec<_> = pairs.into_iter().map(start).collect();
    let (mut pairs, mut all_times) = (Vec::new(), Vec::new());
    for (client, server) in tasks {
        let (client, times) = client.await;
        pairs.push([client, server.await]);
        all_times.extend(times);
    }
    (pairs, all_times)
}

async fn ask<S: Socket>(mut socket: S, trips: usize, is_timed: bool) -> (S, Vec<Duration>) {
    let mut times = Vec::new();
    for trip in 0..trips {
        let (sent, mut echoed) = ([trip as u8; MESSAGE], [0; 2 * MESSAGE]);
        let start = is_timed.then(Instant::now);
        socket.send(&sent).await;
        let length = socket.receive(&mut echoed).await;
        times.extend(start.map(|start| start.elapsed()));
        assert_eq!(echoed[..length], sent);
    }
    (socket, times)
}

async fn answer<S: Socket>(mut socket: S, trips: usize) -> S {
    let mut buffer = [0; 2 * MESSAGE];
    for _ in 0..trips {
        let length = socket.receive(&mut buffer).await;
        socket.send(&buffer[..length]).await;
    }
    socket
}
