//! Where connections come from.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};

use crate::socket::Io;

/// A source of connections. Tokio's `TcpListener` and `UnixListener` are ones.
///
/// The server drops its listener as the first step of a stop.
///
/// ```
/// use std::{io, net::SocketAddr};
/// use fibrant::channel::Receiver;
/// use tokio::io::DuplexStream;
///
/// /// Connections that never leave the process, for tests.
/// struct InMemory(Receiver<DuplexStream>);
///
/// impl fibrant_http::Listener for InMemory {
///     type Socket = DuplexStream;
///
///     async fn accept(&self) -> io::Result<(DuplexStream, Option<SocketAddr>)> {
///         Ok((self.0.recv().await.ok_or(io::ErrorKind::InvalidInput)?, None))
///     }
/// }
/// ```
pub trait Listener: Send + Sync + 'static {
    /// One connection, before any [handshake](crate::Server::with_handshake).
    type Socket: Send + 'static;

    /// Waits for the next connection, and gives it with its client's address, if it has one.
    ///
    /// # Errors
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) means that no connection will ever come, so the
    /// server stops and fails with that error. After any other error it tries again.
    fn accept(&self)
    -> impl Future<Output = io::Result<(Self::Socket, Option<SocketAddr>)>> + Send;
}

/// It sets `TCP_NODELAY` on each connection, so that a small frame is not held back.
impl Listener for TcpListener {
    type Socket = TcpStream;

    async fn accept(&self) -> io::Result<(TcpStream, Option<SocketAddr>)> {
        let (socket, peer) = Self::accept(self).await?;
        // It fails if the client has left already, which the first read will show.
        let _ = socket.set_nodelay(true);
        Ok((socket, Some(peer)))
    }
}

#[cfg(unix)]
impl Listener for tokio::net::UnixListener {
    type Socket = tokio::net::UnixStream;

    async fn accept(&self) -> io::Result<(Self::Socket, Option<SocketAddr>)> {
        Ok((Self::accept(self).await?.0, None))
    }
}

/// A connection whose handshake has not begun.
pub(crate) struct Accepted {
    pub(crate) handshake: BoxFuture<'static, io::Result<Box<dyn Io>>>,
    pub(crate) peer: Option<SocketAddr>,
}

/// A listener and its handshake, with their types hidden.
pub(crate) trait Acceptor: Send + Sync {
    fn accept(&self) -> BoxFuture<'_, io::Result<Accepted>>;
}

impl<L, H, F, T> Acceptor for (L, Arc<H>)
where
    L: Listener,
    H: Fn(L::Socket) -> F + Send + Sync + 'static,
    F: Future<Output = io::Result<T>> + Send,
    T: Io,
{
    fn accept(&self) -> BoxFuture<'_, io::Result<Accepted>> {
        Box::pin(async {
            let (socket, peer) = self.0.accept().await?;
            let handshake = Arc::clone(&self.1);
            let handshake = async move { Ok(Box::new(handshake(socket).await?) as Box<dyn Io>) };
            Ok(Accepted { handshake: Box::pin(handshake), peer })
        })
    }
}
