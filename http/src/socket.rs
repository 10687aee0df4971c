//! A connection's socket, which its fiber can watch and close while hyper or other code holds it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::lock;

/// Reads and writes that may succeed in a row. The bundled workers have no budget of tokio's, so without
/// this a client that is fast enough would keep its connection from yielding, and from seeing a stop.
const BURST: u8 = 32;

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// Dropping it closes the socket, and fails whatever a borrower is waiting for.
pub(crate) struct Socket(Arc<Shared>);

/// What hyper reads and writes. After an upgrade, hyper passes it on to the application.
pub(crate) struct LentSocket {
    shared: Arc<Shared>,
    /// What was read in order to choose the protocol.
    unread: Bytes,
    in_a_row: u8,
}

/// While it is set, each read yields and finds nothing.
pub(crate) struct ReadPause(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    has_read_end: AtomicBool,
    is_read_paused: AtomicBool,
    is_write_vectored: bool,
}

#[derive(Default)]
struct State {
    /// `None` once it has been closed.
    io: Option<Box<dyn Io>>,
    is_lent: bool,
    /// Each is set while that side waits, since dropping a tokio socket wakes nobody.
    reader: Option<Waker>,
    writer: Option<Waker>,
    /// Waits for the loan to end.
    owner: Option<Waker>,
}

#[derive(Clone, Copy)]
enum Side {
    Read,
    Write,
}

impl Socket {
    pub(crate) fn new(io: Box<dyn Io>) -> Self {
        let is_write_vectored = io.is_write_vectored();
        let state = Mutex::new(State { io: Some(io), ..State::default() });
        let (has_read_end, is_read_paused) = Default::default();
        Self(Arc::new(Shared { state, has_read_end, is_read_paused, is_write_vectored }))
    }

    /// The borrower reads `unread` first.
    pub(crate) fn lend(&self, unread: Bytes) -> LentSocket {
        lock(&self.0.state).is_lent = true;
        LentSocket { shared: Arc::clone(&self.0), unread, in_a_row: 0 }
    }

    /// Ready once the borrower has dropped the socket.
    pub(crate) fn poll_returned(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = lock(&self.0.state);
        if !state.is_lent {
            return Poll::Ready(());
        }
        state.owner = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Whether a read has failed or met the end of the input.
    pub(crate) fn has_read_end(&self) -> bool {
        self.0.has_read_end.load(Relaxed)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let State { io, reader, writer, .. } = std::mem::take(&mut *lock(&self.0.state));
        drop(io);
        [reader, writer].into_iter().flatten().for_each(Waker::wake);
    }
}

impl ReadPause {
    pub(crate) fn set(&self, is_paused: bool) {
        self.0.is_read_paused.store(is_paused, Relaxed);
    }
}

impl LentSocket {
    pub(crate) fn read_pause(&self) -> ReadPause {
        ReadPause(Arc::clone(&self.shared))
    }

    fn poll_io<T>(
        &mut self,
        side: Side,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut dyn Io>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let state = &mut *lock(&self.shared.state);
        let Some(io) = &mut state.io else {
            let error = io::Error::new(ErrorKind::ConnectionAborted, "the server has stopped");
            return Poll::Ready(Err(error));
        };
        let poll = if self.in_a_row < BURST {
            operation(Pin::new(&mut **io), cx)
        } else {
            cx.waker().wake_by_ref();
            Poll::Pending
        };
        let waiter = match side {
            Side::Read => &mut state.reader,
            Side::Write => &mut state.writer,
        };
        if poll.is_ready() {
            (self.in_a_row, *waiter) = (self.in_a_row + 1, None);
        } else {
            self.in_a_row = 0;
            waiter.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        }
        poll
    }
}

impl Drop for LentSocket {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.is_lent = false;
        let owner = state.owner.take();
        drop(state);
        owner.into_iter().for_each(Waker::wake);
    }
}

impl AsyncRead for LentSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.shared.is_read_paused.load(Relaxed) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let room = buffer.remaining();
        if !self.unread.is_empty() {
            let length = room.min(self.unread.len());
            buffer.put_slice(&self.unread.split_to(length));
            return Poll::Ready(Ok(()));
        }
        let result = ready!(self.poll_io(Side::Read, cx, |io, cx| io.poll_read(cx, buffer)));
        if room > 0 && buffer.remaining() == room {
            self.shared.has_read_end.store(true, Relaxed);
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for LentSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(Side::Write, cx, |io, cx| io.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(Side::Write, cx, |io, cx| io.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.shared.is_write_vectored
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_io(Side::Write, cx, |io, cx| io.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_io(Side::Write, cx, |io, cx| io.poll_shutdown(cx))
    }
}
