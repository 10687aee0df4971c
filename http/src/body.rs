//! The response as hyper sees it. Dropping it before its end interrupts its request.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use fibrant::{Effect, Fiber, fork};
use hyper::StatusCode;
use hyper::body::{Body, Frame, SizeHint};

use crate::BoxError;
use crate::exchange::{Batch, End, Head, Receiver};
use crate::output::{Chunk, Unsent};

/// A request that has started, seen from its connection.
pub(crate) struct Reply {
    receiver: Receiver,
    /// What has been received and not yet passed on.
    frames: VecDeque<Frame<Bytes>>,
    end: Option<End>,
    /// `None` once its exit has been read.
    fiber: Option<Fiber<(), BoxError>>,
    unsent: Unsent,
}

impl Reply {
    pub(crate) fn new(receiver: Receiver, fiber: Fiber<(), BoxError>, unsent: Unsent) -> Self {
        Self { receiver, frames: VecDeque::new(), end: None, fiber: Some(fiber), unsent }
    }

    /// Waits for the application's head. If there will be none, it gives the status to answer with.
    pub(crate) async fn head(&mut self) -> Result<Head, StatusCode> {
        if let Some(head) = poll_fn(|cx| self.poll_batch(cx)).await {
            return Ok(head);
        }
        match self.end {
            Some(End::Abandoned) => Err(poll_fn(|cx| self.poll_failure(cx)).await),
            _ => Err(StatusCode::SERVICE_UNAVAILABLE),
        }
    }

    fn poll_batch(&mut self, cx: &Context<'_>) -> Poll<Option<Head>> {
        let Batch { head, frames, end } = ready!(self.receiver.poll_batch(cx));
        (self.frames, self.end) = (frames, end);
        Poll::Ready(head)
    }

    /// Only the exit tells an interruption from a failure, such as that of a linked fiber.
    fn poll_failure(&mut self, cx: &mut Context<'_>) -> Poll<StatusCode> {
        // The sender is gone, so a further batch can only be the deadline.
        if self.poll_batch(cx).is_ready() {
            return Poll::Ready(StatusCode::SERVICE_UNAVAILABLE);
        }
        let exit = ready!(Pin::new(self.fiber.as_mut().expect("an exit is read once")).poll(cx));
        self.fiber = None;
        if exit.as_ref().is_err_and(|cause| cause.is_interrupted_only()) {
            return Poll::Ready(StatusCode::SERVICE_UNAVAILABLE);
        }
        // Reading the exit has counted as handling it. A fiber that nobody joins reports it.
        fork(Effect::from_exit(exit));
        Poll::Ready(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn poll_frame(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Frame<Chunk>, BoxError>>> {
        if self.frames.is_empty() && self.end.is_none() {
            ready!(self.poll_batch(cx));
        }
        if let Some(frame) = self.frames.pop_front() {
            return Poll::Ready(Some(Ok(frame.map_data(|bytes| self.unsent.chunk(bytes)))));
        }
        let error = match self.end.take_if(|end| !matches!(end, End::Complete)) {
            None => return Poll::Ready(None),
            Some(End::Failed(error)) => error,
            Some(_) => "the request panicked or was interrupted".into(),
        };
        Poll::Ready(Some(Err(error)))
    }

    fn is_complete(&self) -> bool {
        matches!(self.end, Some(End::Complete))
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(fiber) = self.fiber.as_ref().filter(|_| !self.is_complete()) {
            fiber.handle().interrupt();
        }
    }
}

pub(crate) enum ResponseBody {
    Empty,
    Streaming(Reply, Option<u64>),
    /// hyper discards what it has buffered when a body fails, so it first gets a turn to send that.
    Failing(BoxError),
}

impl Body for ResponseBody {
    type Data = Chunk;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, BoxError>>> {
        let Self::Streaming(reply, _) = &mut *self else {
            return Poll::Ready(match std::mem::replace(&mut *self, Self::Empty) {
                Self::Failing(error) => Some(Err(error)),
                _ => None,
            });
        };
        match ready!(reply.poll_frame(cx)) {
            Some(Err(error)) => {
                *self = Self::Failing(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            frame => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Streaming(reply, _) => reply.is_complete() && reply.frames.is_empty(),
            Self::Failing(_) => false,
        }
    }

    // hyper asks only before the first frame.
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Streaming(_, Some(length)) => SizeHint::with_exact(*length),
            _ => SizeHint::default(),
        }
    }
}
