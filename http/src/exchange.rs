//! How a response gets from its request's fiber to its connection's.
//!
//! hyper drops a response that it no longer wants, which would skip the cleanup inside it. So hyper never
//! holds the application's future or body. The request's fiber polls both, and passes what they give
//! through a channel with room for one batch. A small response is a single batch.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hyper::body::Frame;
use hyper::http::response::Parts;

use crate::{BoxError, lock};

/// The next part of a response.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) head: Option<Head>,
    pub(crate) frames: VecDeque<Frame<Bytes>>,
    pub(crate) end: Option<End>,
}

pub(crate) struct Head {
    pub(crate) parts: Parts,
    pub(crate) sequel: Sequel,
}

/// What follows a head.
pub(crate) enum Sequel {
    /// With its length, if that is known.
    Body(Option<u64>),
    /// Another protocol, for which the application takes the connection.
    Upgrade,
}

pub(crate) enum End {
    Complete,
    /// The body gave an error.
    Failed(BoxError),
    /// The sender was dropped: the request has failed, panicked or been interrupted.
    Abandoned,
    /// The server is stopping, and waits no longer for the sender.
    TimedOut,
}

#[derive(Default)]
struct State {
    batch: Batch,
    sender: Option<Waker>,
    receiver: Option<Waker>,
}

/// The request's end. It is `None` once it has sent an [`End`].
pub(crate) struct Sender(Option<Arc<Mutex<State>>>);

/// The connection's end.
pub(crate) struct Receiver(Arc<Mutex<State>>);

/// Lets a stop end the receiver's wait.
pub(crate) struct Deadline(Weak<Mutex<State>>);

pub(crate) fn channel() -> (Sender, Receiver) {
    let state = Arc::default();
    (Sender(Some(Arc::clone(&state))), Receiver(state))
}

/// Changes the batch that is waiting, and tells the receiver.
fn update(state: &Mutex<State>, change: impl FnOnce(&mut Batch)) {
    let mut state = lock(state);
    change(&mut state.batch);
    let receiver = state.receiver.take();
    drop(state);
    receiver.into_iter().for_each(Waker::wake);
}

impl Batch {
    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none() && self.frames.is_empty() && self.end.is_none()
    }
}

impl Sender {
    /// Ready once the receiver has taken the last batch.
    pub(crate) fn poll_room(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = lock(self.0.as_ref().expect("nothing is sent after the end"));
        if state.batch.is_empty() {
            return Poll::Ready(());
        }
        state.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Takes the contents of `batch`. There must be room, as there is for the first one.
    pub(crate) fn send(&mut self, batch: &mut Batch) {
        let is_last = batch.end.is_some();
        update(self.0.as_ref().expect("nothing is sent after the end"), |slot| {
            std::mem::swap(slot, batch);
            // A deadline that came first still ends a response that is not complete.
            slot.end = slot.end.take().or(batch.end.take());
        });
        if is_last {
            self.0 = None;
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(state) = &self.0 {
            update(state, |batch| _ = batch.end.get_or_insert(End::Abandoned));
        }
    }
}

impl Receiver {
    /// Waits for a batch that is not empty.
    pub(crate) fn poll_batch(&self, cx: &Context<'_>) -> Poll<Batch> {
        let mut state = lock(&self.0);
        if state.batch.is_empty() {
            state.receiver = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let (batch, sender) = (std::mem::take(&mut state.batch), state.sender.take());
        drop(state);
        sender.into_iter().for_each(Waker::wake);
        Poll::Ready(batch)
    }

    pub(crate) fn deadline(&self) -> Deadline {
        Deadline(Arc::downgrade(&self.0))
    }
}

impl Deadline {
    pub(crate) fn expire(&self) {
        let Some(state) = self.0.upgrade() else { return };
        update(&state, |batch| {
            if matches!(batch.end, None | Some(End::Abandoned)) {
                batch.end = Some(End::TimedOut);
            }
        });
    }
}
