//! What a connection still owes its client, and since when it has owed nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::{Buf, Bytes};
use fibrant::{Instant, now};

use crate::lock;

/// The responses of one connection.
#[derive(Default)]
pub(crate) struct Output(Arc<State>);

#[derive(Default)]
struct State {
    /// When the last [`Unsent`] was dropped.
    finished_at: Mutex<Option<Instant>>,
    bytes: AtomicU64,
}

/// Stands for a response, or a piece of one, that hyper has yet to write.
pub(crate) struct Unsent(Arc<State>);

/// Data that counts as unsent until hyper drops it. HTTP/2 can hold it long after its body has ended.
pub(crate) struct Chunk {
    bytes: Bytes,
    _unsent: Unsent,
}

impl Output {
    pub(crate) fn begin_response(&self) -> Unsent {
        Unsent(Arc::clone(&self.0))
    }

    pub(crate) fn has_unsent(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// When nothing was last left unsent, or `None` before the end of the first response.
    pub(crate) fn finished_at(&self) -> Option<Instant> {
        *lock(&self.0.finished_at)
    }

    /// The size of all bodies so far.
    pub(crate) fn bytes(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }
}

impl Unsent {
    pub(crate) fn chunk(&self, bytes: Bytes) -> Chunk {
        self.0.bytes.fetch_add(bytes.len() as u64, Relaxed);
        Chunk { bytes, _unsent: Self(Arc::clone(&self.0)) }
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        // The other reference is the `Output`.
        if Arc::strong_count(&self.0) == 2 {
            *lock(&self.0.finished_at) = Some(now());
        }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}
