//! The work of a request's fiber: calling the application, and polling the body that it gives.

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use fibrant::{Effect, FiberHandle, sleep, yield_now};
use futures_util::FutureExt;
use hyper::body::{Body, Frame, Incoming};
use hyper::header::CONTENT_LENGTH;
use hyper::http::response::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode};
use tower_service::Service;

use crate::BoxError;
use crate::exchange::{Batch, End, Head, Sender, Sequel};

/// A batch is full once it has this many frames, or this many bytes.
const BATCH_FRAMES: usize = 16;
const BATCH_BYTES: usize = 64 << 10;

/// The user's service, with its type hidden.
pub(crate) trait App: Send {
    fn clone_box(&self) -> Box<dyn App>;

    fn respond(&self, request: Request<Incoming>, sender: Sender) -> Effect<(), BoxError>;
}

impl<S, B> App for S
where
    S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    fn clone_box(&self) -> Box<dyn App> {
        Box::new(self.clone())
    }

    fn respond(&self, request: Request<Incoming>, mut sender: Sender) -> Effect<(), BoxError> {
        let mut service = self.clone();
        let may_upgrade = request.extensions().get::<OnUpgrade>().is_some();
        let is_connect = request.method() == Method::CONNECT;
        Effect::new(async move {
            poll_fn(|cx| service.poll_ready(cx).map_err(Into::into)).await?;
            let response = service.call(request);
            // It may hold capacity, such as a place in a buffer, that the response does not need.
            drop(service);
            let (parts, body) = response.await.map_err(Into::into)?.into_parts();

            let status = parts.status;
            if may_upgrade
                && (status == StatusCode::SWITCHING_PROTOCOLS || is_connect && status.is_success())
            {
                let head = Some(Head { parts, sequel: Sequel::Upgrade });
                sender.send(&mut Batch { head, ..Batch::default() });
                // The connection interrupts this when the upgraded socket has closed.
                return pending().await;
            }
            send(parts, body, sender).await;
            Ok(())
        })
    }
}

async fn send<B: Body<Error: Into<BoxError>>>(parts: Parts, body: B, mut sender: Sender) {
    let head = Head { parts, sequel: Sequel::Body(body.size_hint().exact()) };
    let mut batch = Batch { head: Some(head), ..Batch::default() };
    let (mut body, mut last) = (pin!(Some(body)), LastFrame::default());
    poll_fn(|cx| {
        if batch.head.is_none() {
            // What feeds the body may have been interrupted too, and that must not pass for its end.
            if FiberHandle::current().is_some_and(|fiber| fiber.is_interrupted()) {
                return Poll::Ready(());
            }
            ready!(sender.poll_room(cx));
        }
        batch.frames.extend(last.frame.take());
        fill(&mut batch, body.as_mut().as_pin_mut().expect("it has not ended"), cx);
        if !matches!(batch.end, Some(End::Complete)) {
            last.hold_back(&mut batch);
        }
        if batch.end.is_some() {
            // So what it has borrowed is back before the client can send its next request.
            body.set(None);
        }
        if !batch.is_empty() {
            sender.send(&mut batch);
        }
        if body.is_none() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;

    drop(sender);
    if let Some(body) = body.as_pin_mut() {
        discard(body).await;
    }
}

/// The frame that completes a body of known length. It waits for the body's end, since with it the client
/// takes the response for a success, and hyper would give up the work that is left, such as a commit.
#[derive(Default)]
struct LastFrame {
    frame: Option<Frame<Bytes>>,
    /// What is missing to that length.
    missing: Option<u64>,
}

impl LastFrame {
    fn hold_back(&mut self, batch: &mut Batch) {
        if let Some(Head { parts, sequel: Sequel::Body(length) }) = &batch.head {
            let declared = || parts.headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
            self.missing = length.or_else(declared);
        }
        let size = |frame: &Frame<Bytes>| frame.data_ref().map_or(0, |data| data.len() as u64);
        self.missing =
            self.missing.and_then(|it| it.checked_sub(batch.frames.iter().map(size).sum()));
        if self.missing == Some(0) {
            batch.frames.retain(|frame| size(frame) > 0);
            self.frame = batch.frames.pop_back();
            self.missing = self.frame.as_ref().map(size);
        }
    }
}

/// Polls the body of an interrupted request, since borrowed cleanup inside it runs only while it is polled.
///
/// The interruption drops this as soon as there is no such cleanup, which for most bodies is at the yield.
async fn discard<B: Body>(mut body: Pin<&mut B>) {
    yield_now().await;
    let mut pause = None;
    poll_fn(|cx| {
        for _ in 0..BATCH_FRAMES {
            let Some(Ok(_)) = ready!(body.as_mut().poll_frame(cx)) else { return Poll::Ready(()) };
        }
        // A body that is always ready must not spin for as long as its cleanup takes.
        let _ = pause.insert(sleep(Duration::from_millis(1))).poll_unpin(cx);
        Poll::Pending
    })
    .await;
}

/// Adds the frames that are ready. Unless the body has ended, the fiber will be woken for more.
fn fill<B: Body<Error: Into<BoxError>>>(
    batch: &mut Batch,
    mut body: Pin<&mut B>,
    cx: &mut Context<'_>,
) {
    let mut bytes = 0;
    batch.end = loop {
        if body.is_end_stream() {
            break Some(End::Complete);
        }
        if batch.frames.len() == BATCH_FRAMES || bytes >= BATCH_BYTES {
            cx.waker().wake_by_ref();
            break None;
        }
        let frame = match body.as_mut().poll_frame(cx) {
            Poll::Ready(Some(Ok(frame))) => frame,
            Poll::Ready(Some(Err(error))) => break Some(End::Failed(error.into())),
            Poll::Ready(None) => break Some(End::Complete),
            Poll::Pending => break None,
        };
        let is_trailers = frame.is_trailers();
        bytes += frame.data_ref().map_or(0, Buf::remaining);
        // For `Bytes`, this copies nothing.
        batch.frames.push_back(frame.map_data(|mut data| data.copy_to_bytes(data.remaining())));
        if is_trailers {
            break Some(End::Complete);
        }
    };
}
