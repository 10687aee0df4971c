//! Polling futures by hand, to test one exact order of events.

use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

/// A future that has been polled and is pending, with a waker of its own.
#[derive(Debug)]
pub struct Parked<F> {
    /// The future itself.
    pub future: F,
    woken: Arc<Flag>,
}

#[derive(Debug, Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Polls `future`, which must be pending.
#[track_caller]
pub fn park<F: Future + Unpin>(future: F) -> Parked<F> {
    let mut parked = Parked { future, woken: Arc::default() };
    assert!(parked.poll().is_pending(), "the future was ready");
    parked
}

/// Polls `future`, which must be ready.
#[track_caller]
pub fn ready<F: Future + Unpin>(mut future: F) -> F::Output {
    let Poll::Ready(output) = poll_with(&mut future, Waker::noop()) else {
        panic!("the future was pending")
    };
    output
}

impl<F: Future + Unpin> Parked<F> {
    /// Polls it again.
    pub fn poll(&mut self) -> Poll<F::Output> {
        self.woken.0.store(false, Ordering::SeqCst);
        poll_with(&mut self.future, &Arc::clone(&self.woken).into())
    }

    /// Whether it has been woken since its last poll.
    pub fn is_woken(&self) -> bool {
        self.woken.0.load(Ordering::SeqCst)
    }

    /// The output of a future that must have been woken and be ready.
    #[track_caller]
    pub fn finish(self) -> F::Output {
        assert!(self.is_woken(), "the future was not woken");
        ready(self.future)
    }

    /// Drops the future, and checks that no clone of its waker is left anywhere.
    #[track_caller]
    pub fn cancel(self) {
        drop(self.future);
        assert_eq!(Arc::strong_count(&self.woken), 1, "a waker was left behind");
    }
}

/// Polls `future` once.
pub fn poll_with<F: Future + Unpin>(future: &mut F, waker: &Waker) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(waker))
}

/// Awaits `future`, and also gives the number of its polls.
pub async fn count_polls<F: IntoFuture>(future: F) -> (F::Output, usize) {
    let (mut future, mut polls) = (std::pin::pin!(future.into_future()), 0);
    let counted = std::future::poll_fn(|cx| {
        polls += 1;
        future.as_mut().poll(cx)
    });
    (counted.await, polls)
}

/// A waker that calls `f` when it is woken, and again when its last clone is dropped.
pub fn waker_calling(f: impl Fn() + Send + Sync + 'static) -> Waker {
    let on_drop = CallOnDrop(Box::new(f));
    Arc::new(on_drop).into()
}

/// Calls a closure when it is dropped.
pub struct CallOnDrop(pub Box<dyn Fn() + Send + Sync>);

impl Debug for CallOnDrop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("CallOnDrop")
    }
}

impl Wake for CallOnDrop {
    fn wake(self: Arc<Self>) {
        (self.0)();
    }
}

impl Drop for CallOnDrop {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (self.0)();
        }
    }
}

/// The number of registrations that a channel or a primitive shows in its `Debug` output.
pub fn waiters(primitive: &impl Debug) -> usize {
    let text = format!("{primitive:?}");
    let (_, rest) = text.split_once("waiters: ").expect("it shows its waiters");
    rest.trim_end_matches([' ', '}']).parse().unwrap()
}

/// Checks that `f` panics with a message that contains `expected`.
#[track_caller]
pub fn assert_panics<R>(expected: &str, f: impl FnOnce() -> R) {
    let payload = catch_unwind(AssertUnwindSafe(f)).err().expect("it did not panic");
    let text = payload.downcast_ref::<&str>().copied();
    let message = text.or(payload.downcast_ref::<String>().map(String::as_str)).unwrap();
    assert!(message.contains(expected), "it panicked with {message:?}");
}
