//! Waiting for a future on a plain thread.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use crate::tokio_context::TokioContext;
use crate::{time, turn};

/// Blocks this thread until `future` is ready.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    block_until(None, future).expect("there is no deadline to miss")
}

/// Blocks this thread until `future` is ready, or gives up at `deadline`.
pub(crate) fn block_until<F: Future>(deadline: Option<Instant>, future: F) -> Option<F::Output> {
    let (parker, unparker) = parking::pair();
    let waker = Waker::from(unparker);
    let mut cx = Context::from_waker(&waker);
    let mut future = pin!(future);
    loop {
        // A paused tokio does not advance while `spawn_blocking` runs, so its timers would never fire.
        let poll = time::ignoring_tokio(|| turn::unmetered(|| future.as_mut().poll(&mut cx)));
        if let Poll::Ready(output) = poll {
            return Some(output);
        }
        match deadline {
            None => parker.park(),
            Some(deadline) if Instant::now() >= deadline => return None,
            Some(deadline) => drop(parker.park_deadline(deadline)),
        }
    }
}

/// [`block_on`] for the blocking form of an operation, which `name` calls itself in a panic.
#[track_caller]
pub(crate) fn block_outside_fiber<F: Future>(name: &str, future: F) -> F::Output {
    assert!(
        turn::current_fiber() == 0,
        "`{name}` was called inside a fiber, where it would block a worker thread: \
         await the operation instead, or move the call into `Effect::blocking`"
    );
    assert!(
        !TokioContext::needs_current_thread(),
        "`{name}` was called on a thread that tokio needs for its tasks: \
         await the operation instead, or move the call into `spawn_blocking`"
    );
    block_on(future)
}
