//! Mapping a stream so that each item supersedes the one before it.

use std::fmt::Debug;
use std::panic::Location;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use futures_core::future::BoxFuture;

use super::FiberStream;
use super::pump::{Jobs, add_late_failure, fork_job, pump};
use crate::cause::{Cause, Interruption, Origin};
use crate::channel::Sender;
use crate::fiber::{Fiber, IntoEffect};
use crate::support::site::Site;

/// Runs `f` on each item of `input`, and interrupts it when the next item arrives.
///
/// One effect runs at a time: `f` gets the next item once the superseded effect has cleaned up. If that
/// effect got to its end all the same, its value is delivered. The last one runs to its end. A failure
/// ends the stream, also that of an effect that was being superseded.
///
/// Work goes on while the consumer is busy, until two results are unread. The input is dropped last,
/// once the running effect has cleaned up.
///
/// ```
/// use std::time::Duration;
///
/// use fibrant::stream::{self, EffectStreamExt};
/// use fibrant::{sleep, testing::TestRuntime};
///
/// let typed = futures::stream::iter(["f", "fi", "fib"]);
/// let suggestions = stream::switch_map(typed, |prefix| async move {
///     sleep(Duration::from_millis(50)).await;
///     Ok::<_, String>(format!("{prefix}er"))
/// });
/// assert_eq!(TestRuntime::new(0).block_on(suggestions.run_collect()).unwrap(), ["fiber"]);
/// ```
///
/// # Cancel safety
/// `next()` is cancel safe. Dropping the stream interrupts the running effect, and drops the unread
/// results.
#[doc(alias("switchMap", "flatMapLatest"))]
#[track_caller]
pub fn switch_map<S, B, E, I>(
    input: S,
    f: impl FnMut(S::Item) -> I + Send + 'static,
) -> FiberStream<B, E>
where
    S: Stream<Item: Send> + Send + 'static,
    B: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<B, E>,
{
    let site = Location::caller();
    let feed = move |results| {
        let jobs = Latest { f, site, results: Some(results), state: State::Idle, next: None };
        pump(input, jobs, site)
    };
    FiberStream::new(1, feed, site)
}

struct Latest<T, F, B, E> {
    f: F,
    site: Site,
    /// `None` once results are no longer wanted.
    results: Option<Sender<B>>,
    state: State<B, E>,
    /// An item that has been read, and starts once the state is idle.
    next: Option<T>,
}

enum State<B, E> {
    Idle,
    Running { fiber: Fiber<B, E>, is_superseded: bool },
    Sending(BoxFuture<'static, ()>),
}

impl<T, F, B: Send + 'static, E> Latest<T, F, B, E> {
    fn supersede(&mut self) {
        if let State::Running { fiber, is_superseded } = &mut self.state {
            *is_superseded = true;
            fiber.record.interrupt(Interruption::new(Origin::Combinator, self.site));
        }
    }

    fn send(&mut self, value: B) {
        if let Some(results) = self.results.clone() {
            // If the stream is gone, this fiber has been interrupted.
            self.state = State::Sending(Box::pin(async move { drop(results.send(value).await) }));
        }
    }
}

impl<T, I, F, B, E> Jobs<T, E> for Latest<T, F, B, E>
where
    T: Send + 'static,
    F: FnMut(T) -> I + Send + 'static,
    I: IntoEffect<B, E>,
    B: Send + 'static,
    E: Debug + Send + 'static,
{
    fn poll_step(
        &mut self,
        failure: &mut Option<Cause<E>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<()>> {
        match &mut self.state {
            State::Idle => {
                let Some(item) = self.next.take().filter(|_| failure.is_none()) else {
                    return Poll::Ready(None);
                };
                let fiber = fork_job((self.f)(item), self.site);
                self.state = State::Running { fiber, is_superseded: false };
            }
            State::Running { fiber, is_superseded } => {
                let exit = ready!(fiber.poll_exit(self.site, cx.waker()));
                let is_superseded = *is_superseded;
                self.state = State::Idle;
                match exit {
                    Ok(value) => self.send(value),
                    Err(cause) if is_superseded => add_late_failure(failure, cause),
                    Err(cause) => *failure = Some(cause.after(failure.take())),
                }
            }
            State::Sending(send) => {
                ready!(send.as_mut().poll(cx));
                self.state = State::Idle;
            }
        }
        Poll::Ready(Some(()))
    }

    fn poll_room(&mut self, _: &mut Context<'_>) -> Poll<()> {
        // An item waits only behind a job or a send, and `poll_step` has left the waker with that.
        if self.next.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn accept(&mut self, item: T, is_upstream_error: bool, _: &mut Option<Cause<E>>) {
        self.next = Some(item);
        if !is_upstream_error {
            self.supersede();
        }
    }

    fn cancel(&mut self) {
        self.supersede();
        self.results = None;
        // Both are taken out before either is dropped, in case a destructor panics.
        let _unstarted = self.next.take();
        if matches!(self.state, State::Sending(_)) {
            let _unsent = std::mem::replace(&mut self.state, State::Idle);
        }
    }
}
