//! Mapping a stream with a fiber for each item.
//!
//! An item takes a permit before it is read, and keeps it until the consumer has its result.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::future::BoxFuture;
use futures_core::{FusedStream, Stream};

use super::FiberStream;
use super::pump::{Jobs, add_late_failure, fork_job, pump};
use crate::cause::{Cause, Interruption, Origin};
use crate::channel::Sender;
use crate::fiber::{Branch, Branches, FiberHandle, IntoEffect};
use crate::support::site::Site;
use crate::sync::{Permit, Semaphore};

/// The stream of [`map_par`](super::EffectStreamExt::map_par) and
/// [`map_par_unordered`](super::EffectStreamExt::map_par_unordered).
///
/// It starts, fails and is dropped as a [`FiberStream`] is. Its input is dropped last, once every item
/// has cleaned up.
///
/// # Cancel safety
/// `next()` is cancel safe: the work goes on, and a result stays in the stream until a poll returns
/// it.
#[must_use = "streams do nothing unless they are polled"]
pub struct MapPar<B, E = Infallible>(FiberStream<(B, Permit), E>);

/// The order in which results are passed on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Input,
    Completion,
}

impl<B: Send + 'static, E: Debug + Send + 'static> MapPar<B, E> {
    #[track_caller]
    pub(super) fn new<S: Stream + Send + 'static, I: IntoEffect<B, E>>(
        input: S,
        limit: usize,
        f: impl FnMut(S::Item) -> I + Send + 'static,
        order: Order,
    ) -> Self {
        assert!(limit > 0, "a parallel map needs a `limit` of at least one");
        let site = std::panic::Location::caller();
        let feed = move |results| {
            let jobs = Parallel {
                f,
                order,
                site,
                results,
                permits: Semaphore::new(limit),
                acquiring: None,
                permit: None,
                started: 0,
                running: Branches::default(),
                wanted: BTreeMap::new(),
            };
            pump(input, jobs, site)
        };
        // The permits bound the buffer.
        Self(FiberStream::new(usize::MAX, feed, site))
    }
}

struct Parallel<F, B, E> {
    f: F,
    order: Order,
    site: Site,
    results: Sender<(B, Permit)>,
    permits: Semaphore,
    acquiring: Option<BoxFuture<'static, Permit>>,
    /// The permit for the next item.
    permit: Option<Permit>,
    started: u64,
    /// Each fiber is tagged with its item's position in the input.
    running: Branches<B, E, u64>,
    /// The items whose results are still to be passed on, by position. Other fibers have been interrupted.
    wanted: BTreeMap<u64, Job<B>>,
}

struct Job<B> {
    fiber: FiberHandle,
    permit: Permit,
    /// A result that waits for those of earlier items.
    value: Option<B>,
    /// Whether its failure lets the earlier items finish.
    fails_in_turn: bool,
}

impl<F, B: Send + 'static, E: Debug + Send + 'static> Parallel<F, B, E> {
    fn take_exit(&mut self, branch: Branch<B, E, u64>, failure: &mut Option<Cause<E>>) {
        let position = branch.tag;
        match (branch.exit, self.wanted.get_mut(&position)) {
            (Ok(value), Some(job)) => {
                job.value = Some(value);
                match self.order {
                    Order::Input => self.send_leading_results(),
                    Order::Completion => self.send_result(position),
                }
            }
            (Err(cause), Some(job)) => {
                let first_unwanted = if job.fails_in_turn { position } else { 0 };
                // It goes first: a failure that is known already is further on in the input.
                *failure = Some(match failure.take() {
                    Some(later) => cause.then(later),
                    None => cause,
                });
                self.cancel_from(first_unwanted);
            }
            (Ok(_), None) => {}
            (Err(cause), None) => add_late_failure(failure, cause),
        }
    }

    fn send_leading_results(&mut self) {
        while let Some((&position, Job { value: Some(_), .. })) = self.wanted.first_key_value() {
            self.send_result(position);
        }
    }

    fn send_result(&mut self, position: u64) {
        if let Some(Job { value: Some(value), permit, .. }) = self.wanted.remove(&position) {
            // If the stream is gone, this fiber has been interrupted.
            let _ = self.results.try_send((value, permit));
        }
    }

    fn cancel_from(&mut self, position: u64) {
        let why = Interruption::new(Origin::Combinator, self.site);
        // All are interrupted before any result is dropped, in case its destructor panics.
        let unwanted = self.wanted.split_off(&position);
        for job in unwanted.values() {
            job.fiber.0.interrupt(why);
        }
    }
}

impl<T, I, F, B, E> Jobs<T, E> for Parallel<F, B, E>
where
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
        let ended = ready!(self.running.poll_next(self.site, cx.waker()));
        Poll::Ready(ended.map(|branch| self.take_exit(branch, failure)))
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.permit.is_none() && self.acquiring.is_none() {
            self.permit = self.permits.try_acquire(1);
        }
        if self.permit.is_none() {
            let acquiring = self.acquiring.get_or_insert_with(|| {
                let (permits, site) = (self.permits.clone(), self.site);
                Box::pin(async move { permits.acquire_at(1, site).await })
            });
            self.permit = Some(ready!(acquiring.as_mut().poll(cx)));
            self.acquiring = None;
        }
        Poll::Ready(())
    }

    fn accept(&mut self, item: T, is_upstream_error: bool, failure: &mut Option<Cause<E>>) {
        // A job may have failed on another thread while the input was making this item.
        while let Some(branch) = self.running.try_next() {
            self.take_exit(branch, failure);
        }
        if failure.is_some() {
            return;
        }
        let fiber = fork_job((self.f)(item), self.site);
        let job = Job {
            fiber: fiber.handle(),
            permit: self.permit.take().expect("an item is read only when there is room"),
            value: None,
            fails_in_turn: self.order == Order::Input || is_upstream_error,
        };
        self.wanted.insert(self.started, job);
        self.running.insert(fiber, self.started);
        self.started += 1;
    }

    fn cancel(&mut self) {
        self.cancel_from(0);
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
