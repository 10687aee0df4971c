//! What a request can learn about its server and its connection.

use std::net::SocketAddr;
use std::sync::Arc;

use fibrant::service;
use fibrant::sync::Latch;

/// A service of each connection's fiber, which its requests inherit.
pub(crate) struct ConnectionContext {
    pub(crate) stopping: Latch,
    pub(crate) peer: Option<SocketAddr>,
}

/// Ready once the server of the running request has begun to stop.
///
/// Use it to end an event stream or a websocket in good order, which would otherwise last for the whole
/// grace. Call it in the request or in a fiber that the request has forked. The future can then move
/// anywhere, such as into the tokio task in which axum runs a websocket.
///
/// ```
/// use std::{convert::Infallible, time::Duration};
/// use axum::response::{IntoResponse, Sse, sse::Event};
/// use futures::StreamExt;
///
/// async fn ticks() -> impl IntoResponse {
///     let ticks = fibrant::interval(Duration::from_secs(1));
///     let events = ticks.map(|_| Ok::<_, Infallible>(Event::default().data("tick")));
///     Sse::new(events.take_until(fibrant_http::stopping()))
/// }
/// ```
///
/// # Panics
/// Outside a request of a [`Server`](crate::Server).
#[track_caller]
pub fn stopping() -> impl Future<Output = ()> + Send + Sync + Unpin + 'static {
    current("stopping").stopping.wait()
}

/// The address of the running request's client, or `None` if its listener has no such addresses, as a
/// Unix socket has not.
///
/// ```
/// async fn whoami() -> String {
///     fibrant_http::peer_addr().map_or("a local process".to_owned(), |peer| peer.ip().to_string())
/// }
/// ```
///
/// # Panics
/// Outside a request of a [`Server`](crate::Server).
#[doc(alias("ConnectInfo", "remote_addr"))]
#[track_caller]
pub fn peer_addr() -> Option<SocketAddr> {
    current("peer_addr").peer
}

#[track_caller]
fn current(function: &str) -> Arc<ConnectionContext> {
    let Some(context) = service::try_get() else {
        panic!(
            "`fibrant_http::{function}` was called outside a request of `fibrant_http::serve`. A task \
             of `tokio::spawn`, such as that of an axum websocket, is outside its request: make the \
             call in the handler, and move its result into the task"
        )
    };
    context
}
