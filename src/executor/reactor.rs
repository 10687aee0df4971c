//! The seam to a source of I/O events, and how an idle worker waits inside one.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking::Parker;

use super::worker::Worker;
use crate::support::unwind;

/// An I/O library's event loop. An event wakes its task on the thread that is inside.
pub(crate) trait Reactor: Send + Sync {
    /// Handles events on this thread until `future` is ready. It looks for events at least once
    /// between two polls of `future`.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>);

    /// Whether fibers may run inside [`block_on`](Self::block_on). If so a worker enters it once, for
    /// good, and otherwise once for each wait.
    fn encloses_workers(&self) -> bool;

    /// Whether it can have tasks of its own, which run inside `block_on` and may block there.
    fn runs_tasks(&self) -> bool;
}

impl Worker {
    /// Sleeps inside the reactor, handling its events, until this worker is unparked.
    pub(super) async fn sleep_in_reactor(&self) {
        self.in_reactor(self.pool.unparkers[self.index].unparked(&self.parker)).await;
    }

    /// Handles the events that are there now, unless another thread is doing so.
    pub(super) async fn look_at_reactor(&self) {
        match self.pool.idle.try_enter_reactor(self.index) {
            Ok(()) => {
                self.in_reactor(one_look()).await;
                self.pool.idle.leave_reactor(self.index);
            }
            Err(standby) => self.pool.unpark(standby),
        }
    }

    async fn in_reactor(&self, until: impl Future<Output = ()>) {
        self.is_in_reactor.set(true);
        match self.pool.reactor.as_ref().filter(|reactor| !reactor.encloses_workers()) {
            Some(reactor) => unwind::contain(|| reactor.block_on(pin!(until))),
            None => until.await,
        }
        self.is_in_reactor.set(false);
    }
}

/// Wakes one thread, whether that is parked or waiting in the reactor.
pub(super) struct Unparker {
    thread: parking::Unparker,
    in_reactor: AtomicWaker,
}

impl Unparker {
    pub(super) fn new(parker: &Parker) -> Self {
        Self { thread: parker.unparker(), in_reactor: AtomicWaker::new() }
    }

    pub(super) fn unpark(&self) {
        self.thread.unpark();
        self.in_reactor.wake();
    }

    /// The asynchronous form of `parker.park()`.
    pub(super) async fn unparked(&self, parker: &Parker) {
        poll_fn(|cx| {
            // Registering comes first, so an `unpark` that the look misses finds the waker.
            self.in_reactor.register(cx.waker());
            if parker.park_timeout(Duration::ZERO) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        // A later `unpark` must not disturb the thread that is in the reactor by then.
        self.in_reactor.take();
    }
}

/// Makes the reactor look for events without waiting.
fn one_look() -> impl Future<Output = ()> {
    let mut has_looked = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_looked, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
