//! A server that is running, and the way to reach it.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use fibrant::channel::{self, Receiver, Sender};
use fibrant::sync::Latch;
use fibrant::{Effect, Fiber, fork};
use fibrant_http::{Listener, Server};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::{TcpListener, TcpStream};

use super::{Client, HOUR, Version};

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub type Socket = Box<dyn Io>;

/// It gives whatever the test sends it, errors too.
pub struct InMemory(Receiver<io::Result<DuplexStream>>);

impl Listener for InMemory {
    type Socket = DuplexStream;

    async fn accept(&self) -> io::Result<(DuplexStream, Option<SocketAddr>)> {
        Ok((self.0.recv().await.expect("the test has a sender")?, None))
    }
}

pub fn in_memory() -> (InMemory, Address) {
    let (dial, listener) = channel::unbounded();
    (InMemory(listener), Address::InMemory(dial))
}

#[derive(Clone)]
pub enum Address {
    InMemory(Sender<io::Result<DuplexStream>>),
    Loopback(SocketAddr),
}

impl Address {
    /// `None` if the listener has closed.
    pub async fn try_dial(&self) -> Option<Socket> {
        match self {
            Self::InMemory(dial) => {
                let (ours, theirs) = tokio::io::duplex(64 << 10);
                dial.try_send(Ok(theirs)).ok().map(|()| Box::new(ours) as Socket)
            }
            Self::Loopback(address) => {
                let socket = TcpStream::connect(address).await.ok()?;
                socket.set_nodelay(true).ok().map(|()| Box::new(socket) as Socket)
            }
        }
    }

    /// Sets what the next `accept` gives.
    pub fn offer(&self, accepted: io::Result<DuplexStream>) {
        let Self::InMemory(dial) = self else { panic!("only the listener in memory can do that") };
        dial.try_send(accepted).unwrap();
    }
}

pub struct Running {
    pub address: Address,
    pub fiber: Fiber<(), io::Error>,
    pub signal: Latch,
}

impl Running {
    /// Its grace is an hour, so a test on real time hangs if the stop waits for anything that it should not.
    pub async fn start(app: Router) -> Self {
        Self::with(app, |server| server.grace(HOUR).run()).await
    }

    /// It listens on loopback if there is a tokio context, and otherwise in memory.
    pub async fn with(app: Router, run: impl FnOnce(Server) -> Effect<(), io::Error>) -> Self {
        if tokio::runtime::Handle::try_current().is_err() {
            let (listener, address) = in_memory();
            return Self::of(Server::new(listener, app), address, run);
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = Address::Loopback(listener.local_addr().unwrap());
        Self::of(Server::new(listener, app), address, run)
    }

    pub fn of(
        server: Server,
        address: Address,
        run: impl FnOnce(Server) -> Effect<(), io::Error>,
    ) -> Self {
        let signal = Latch::new(1);
        Self { address, fiber: fork(run(server.until(signal.wait()))), signal }
    }

    pub fn socket_address(&self) -> SocketAddr {
        let Address::Loopback(address) = self.address else { panic!("it is in memory") };
        address
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.socket_address())
    }

    pub async fn dial(&self) -> Socket {
        self.address.try_dial().await.expect("the listener has closed")
    }

    pub async fn connect(&self, version: Version) -> Client {
        Client::over(self.dial().await, version).await
    }

    pub async fn stop(self) {
        self.signal.count_down();
        self.fiber.await.unwrap();
    }
}
