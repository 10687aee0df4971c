use std::convert::Infallible;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::routing::{any, get};
use futures::{Stream, StreamExt, stream};

use super::Events;

pub fn stream_of(chunks: impl Stream<Item = impl Into<Bytes>> + Send + 'static) -> Body {
    Body::from_stream(chunks.map(|chunk| Ok::<Bytes, Infallible>(chunk.into())))
}

/// The routes that many tests need.
pub fn app(events: &Events) -> Router {
    let [in_handler, in_body, beside_body] = [(); 3].map(|()| events.clone());
    let stream = async || stream_of(stream::iter(["first"]).chain(stream::once(in_body.hang())));
    let endless = async || {
        let chunks = stream::repeat(Bytes::from_static(&[b'x'; 16 << 10]));
        stream_of(stream::select(stream::once(beside_body.hang()), chunks))
    };
    Router::new()
        .route("/", get(async || "hello"))
        .route("/echo", any(async |request: Request| request.into_body()))
        .route("/hang", any(async || in_handler.hang::<()>().await))
        .route("/stream", get(stream))
        .route("/endless", get(endless))
}
