//! One fiber reads the input, forks a child for each item and passes the results on.
//!
//! An item takes a permit before it is read, and keeps it until the consumer has its result.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::{FusedStream, Stream};

use super::FiberStream;
use crate::cause::Cause;
use crate::channel::Sender;
use crate::fiber::{Branch, Branches, Current, Effect, Fiber, IntoEffect, Record};
use crate::support::site::Site;
use crate::sync::{Permit, Semaphore};
use crate::turn;

/// The stream of [`map_par`](super::EffectStreamExt::map_par) and
/// [`map_par_unordered`](super::EffectStreamExt::map_par_unordered).
///
/// It starts, fails and is dropped as a [`FiberStream`] is.
#[must_use = "streams do nothing unless they are polled"]
pub struct MapPar<B, E = Infallible>(FiberStream<(B, Permit), E>);

impl<B: Send + 'static, E: Debug + Send + 'static> MapPar<B, E> {
    #[track_caller]
    pub(super) fn new<S: Stream + Send + 'static, I: IntoEffect<B, E>>(
        input: S,
        limit: usize,
        f: impl FnMut(S::Item) -> I + Send + 'static,
        jobs: Jobs<B, E>,
    ) -> Self {
        assert!(limit > 0, "a parallel map needs a `limit` of at least one");
        let site = std::panic::Location::caller();
        let feed = move |results| {
            let pumping = Effect::built(pump(input, limit, f, jobs, results, site), site);
            pumping.then(site, move |exit, run| match exit {
                Ok(None) => Effect::unit(),
                Ok(Some((failure, jobs))) => jobs.into_branches().fail_with(failure.read(), run),
                Err(cause) => Effect::done(Err(cause)),
            })
        };
        // The permits bound the buffer.
        Self(FiberStream::new(usize::MAX, feed, site))
    }
}

/// Runs until the input is used up, or gives the first failure and the jobs that are left.
async fn pump<S: Stream, B, E, I>(
    input: S,
    limit: usize,
    mut f: impl FnMut(S::Item) -> I,
    mut jobs: Jobs<B, E>,
    results: Sender<(B, Permit)>,
    site: Site,
) -> Result<Option<(Unread<E>, Jobs<B, E>)>, E>
where
    B: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<B, E>,
{
    let window = Semaphore::new(limit);
    let (mut acquire, mut permit) = (window.acquire_at(1, site), None);
    let mut input = pin!(Some(input));
    let failure = poll_fn(|cx| {
        loop {
            ready!(turn::poll_allowed(cx));
            let is_idle = match jobs.poll_next(site, cx.waker()) {
                Poll::Ready(Some(Branch { exit: Ok(value), tag, .. })) => {
                    // If the stream is gone, this fiber has been interrupted.
                    let _ = results.try_send((value, tag));
                    turn::spend();
                    continue;
                }
                Poll::Ready(Some(Branch { exit: Err(cause), fiber, .. })) => {
                    return Poll::Ready(Some(Unread(Some(cause), Arc::clone(&fiber.record))));
                }
                Poll::Ready(None) => true,
                Poll::Pending => false,
            };
            let Some(stream) = input.as_mut().as_pin_mut() else {
                return if is_idle { Poll::Ready(None) } else { Poll::Pending };
            };
            if permit.is_none() {
                permit = Some(ready!(Pin::new(&mut acquire).poll(cx)));
            }
            // A drop of the stream during this poll frees permits, which must not set off more reading.
            if Current::with(|fiber| fiber.and_then(Current::interruption)).is_some() {
                return Poll::Pending;
            }
            match ready!(stream.poll_next(cx)).zip(permit.take()) {
                Some((item, permit)) => jobs.insert(fork_at(f(item), site), permit),
                None => input.set(None),
            }
        }
    })
    .await;
    // Dropped by name, since a destructor that panics after the return would leak the result.
    input.set(None);
    drop(f);
    Ok(failure.map(|failure| (failure, jobs)))
}

fn fork_at<B, E>(job: impl IntoEffect<B, E>, site: Site) -> Fiber<B, E>
where
    B: Send + 'static,
    E: Debug + Send + 'static,
{
    Current::with(|fiber| fiber.expect("a pump runs as an effect").fork(job, site))
}

/// The jobs whose results have not been passed on.
pub(super) enum Jobs<B, E> {
    Ordered(VecDeque<(Fiber<B, E>, Permit)>),
    Unordered(Branches<B, E, Permit>),
}

impl<B: Send + 'static, E: Debug + Send + 'static> Jobs<B, E> {
    fn insert(&mut self, fiber: Fiber<B, E>, permit: Permit) {
        match self {
            Self::Ordered(queue) => queue.push_back((fiber, permit)),
            Self::Unordered(branches) => branches.insert(fiber, permit),
        }
    }

    fn poll_next(&mut self, site: Site, waker: &Waker) -> Poll<Option<Branch<B, E, Permit>>> {
        match self {
            Self::Ordered(queue) => {
                let Some((first, _)) = queue.front_mut() else { return Poll::Ready(None) };
                let exit = ready!(first.poll_exit(site, waker));
                Poll::Ready(queue.pop_front().map(|(fiber, tag)| Branch { fiber, tag, exit }))
            }
            Self::Unordered(branches) => branches.poll_next(site, waker),
        }
    }

    fn into_branches(self) -> Branches<B, E, Permit> {
        match self {
            Self::Ordered(queue) => {
                let mut branches = Branches::default();
                queue.into_iter().for_each(|(fiber, permit)| branches.insert(fiber, permit));
                branches
            }
            Self::Unordered(branches) => branches,
        }
    }
}

/// A job's failure on its way out of the pump. It is reported if a destructor panics meanwhile.
struct Unread<E: Debug + Send + 'static>(Option<Cause<E>>, Arc<Record>);

impl<E: Debug + Send + 'static> Unread<E> {
    fn read(mut self) -> Cause<E> {
        self.0.take().expect("only this takes the cause")
    }
}

impl<E: Debug + Send + 'static> Drop for Unread<E> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|cause| self.1.report(cause));
    }
}

impl<B, E: Debug + Send + 'static> Stream for MapPar<B, E> {
    type Item = Result<B, E>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<B, E>>> {
        Pin::new(&mut self.0).poll_next(cx).map_ok(|(value, _permit)| value)
    }
}

impl<B, E: Debug + Send + 'static> FusedStream for MapPar<B, E> {
    fn is_terminated(&self) -> bool {
        self.0.is_terminated()
    }
}

impl<B, E> Debug for MapPar<B, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MapPar").field(&self.0).finish()
    }
}
