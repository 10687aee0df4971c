//! The work of a fiber that reads a stream and runs a job for each item.
//!
//! However it ends, it goes through the same steps: it stops reading, waits for the jobs, drops the
//! input, and only then fails. So a job can use what the input holds until its own cleanup has ended.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;

use super::fiber_stream::errors_given;
use crate::cause::Cause;
use crate::fiber::{Current, Effect, Fiber, FiberHandle, IntoEffect};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn;

/// What a pump does with items of type `T`. Each `failure` is the one that the stream will end with.
pub(super) trait Jobs<T, E>: Send + 'static {
    /// Takes one step, such as passing a result on. `None` means that there is nothing left to do.
    fn poll_step(
        &mut self,
        failure: &mut Option<Cause<E>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<()>>;

    /// Waits until another item may be read.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// Takes an item. If it `is_upstream_error`, it must not cost the earlier items their results.
    fn accept(&mut self, item: T, is_upstream_error: bool, failure: &mut Option<Cause<E>>);

    /// Interrupts every job, and gives up their results.
    fn cancel(&mut self);
}

/// Gives the items of `input` to `jobs`, as the whole work of a stream's fiber.
pub(super) fn pump<S, E>(input: S, jobs: impl Jobs<S::Item, E>, site: Site) -> Effect<(), E>
where
    S: Stream + Send + 'static,
    E: Debug + Send + 'static,
{
    let parts = Some(Parts { jobs, input: Box::pin(input) });
    let pump = Pump { parts, failure: None, phase: Phase::Reading };
    let masked = Effect::step(site, move |run| {
        // Otherwise an interruption would stop the effects that the input awaits ahead of the jobs.
        run.mask_until_return::<(), E>();
        Pump::run(Arc::new(Mutex::new(pump)), site)
    });
    // The consumer must not take a stream that was cut short for one that has ended.
    masked.then(site, |exit, run| match (exit, run.check()) {
        (exit, None) => Effect::done(exit),
        (Ok(()), Some(why)) => Effect::interrupted(why),
        (Err(cause), Some(why)) => Effect::done(Err(cause.interrupted_by(why))),
    })
}

/// Starts a job as a child of the pump.
pub(super) fn fork_job<B, E>(job: impl IntoEffect<B, E>, site: Site) -> Fiber<B, E>
where
    B: Send + 'static,
    E: Debug + Send + 'static,
{
    Current::with(|fiber| fiber.expect("a pump runs as an effect").fork(job, site))
}

/// Adds to `failure` whatever went wrong in a job that was told to stop.
pub(super) fn add_late_failure<E>(failure: &mut Option<Cause<E>>, cause: Cause<E>) {
    if let Some(late) = cause.without(|_| true) {
        *failure = Some(late.after(failure.take()));
    }
}

struct Pump<S, J, E> {
    /// `None` once every job has ended.
    parts: Option<Parts<S, J>>,
    failure: Option<Cause<E>>,
    phase: Phase,
}

/// In the order in which they are dropped.
struct Parts<S, J> {
    jobs: J,
    input: Pin<Box<S>>,
}

#[derive(PartialEq)]
enum Phase {
    Reading,
    /// The input has ended, and the jobs run to their end.
    Finishing,
    Cancelled,
}

impl<S, J, E> Pump<S, J, E>
where
    S: Stream + Send + 'static,
    J: Jobs<S::Item, E>,
    E: Debug + Send + 'static,
{
    /// The input may await effects, so it is polled in an async block. A defect in it ends that block,
    /// so the state is kept outside, where a second block can finish the jobs. The lock is never
    /// contended, as only one fiber takes it.
    fn run(shared: Arc<Mutex<Self>>, site: Site) -> Effect<(), E> {
        let pump = Arc::clone(&shared);
        let block = async move {
            let fiber = FiberHandle::current().expect("a pump runs as an effect");
            poll_fn(|cx| pump.lock().poll(&fiber, cx)).await;
            // In the block, which then waits for the cleanup of the effects that the input awaited.
            drop(pump.lock().parts.take());
            Ok(())
        };
        Effect::built(block, site).then(site, move |exit, run| {
            let mut pump = shared.lock();
            let failure = pump.failure.take();
            match exit {
                Ok(()) => Effect::done(failure.map_or(Ok(()), Err)),
                Err(cause) if pump.parts.is_some() => {
                    pump.failure = Some(cause.after(failure));
                    drop(pump);
                    Self::run(shared, site)
                }
                // Dropping the input went wrong, and that takes the place of a job's failure.
                Err(cause) => {
                    if let Some(failure) = failure {
                        run.fiber.record.report(failure);
                    }
                    Effect::done(Err(cause))
                }
            }
        })
    }

    /// The input is not polled again, so a lock that was given to it would be kept from the jobs' cleanup.
    fn revoke_input() {
        Current::with(|fiber| fiber.map(|fiber| fiber.record.revoke()));
    }

    /// Ready once nothing more will be read and every job has ended.
    fn poll(&mut self, fiber: &FiberHandle, cx: &mut Context<'_>) -> Poll<()> {
        let Self { parts, failure, phase } = self;
        let Parts { jobs, input } = parts.as_mut().expect("the parts are dropped after the jobs");
        loop {
            if *phase != Phase::Cancelled && fiber.is_interrupted() {
                *phase = Phase::Cancelled;
                Self::revoke_input();
                jobs.cancel();
            }
            ready!(turn::poll_allowed(cx));
            // Exits come before reading, so that no item starts after one that has failed.
            let step = jobs.poll_step(failure, cx);
            if failure.is_some() {
                Self::revoke_input();
            }
            if step == Poll::Ready(Some(())) {
                turn::spend();
                continue;
            }
            if *phase != Phase::Reading || failure.is_some() {
                return step.map(drop);
            }
            ready!(jobs.poll_room(cx));
            // A drop of the stream during this poll makes room, which must not set off more reading.
            if fiber.is_interrupted() {
                continue;
            }
            let errors = errors_given();
            let next = Current::with(|fiber| {
                fiber.expect("a pump runs as an effect").revocably(|| input.as_mut().poll_next(cx))
            });
            match ready!(next) {
                Some(item) => jobs.accept(item, errors_given() != errors, failure),
                None => *phase = Phase::Finishing,
            }
        }
    }
}
