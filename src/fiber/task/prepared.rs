//! A fiber whose first step runs at once, and whose other work starts when it is first awaited.
//!
//! Tower needs that: `Service::call` must run before it returns, and the future that it gives is lazy.
//! Until it starts, the fiber is in no scope, so neither a parent nor a shutdown waits for it.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::launch::schedule;
use super::poll::FiberTask;
use super::{EffectBody, Fiber, Launch};
use crate::cause::{Defect, Interruption, Origin};
use crate::fiber::context::{FiberState, Link};
use crate::fiber::run::Effect;
use crate::fiber::tree::{BoxedTask, HostedFiber, Record, Source};
use crate::support::unwind;

/// Dropping it interrupts the fibers that the first step forked.
pub(crate) struct Prepared<A> {
    /// It has no record once the fiber has started.
    state: FiberState,
    rest: Option<Effect<A>>,
}

impl<A: Send + 'static> Prepared<A> {
    /// Runs `first_step` inside a new fiber, here and now. It gives the rest of that fiber's work.
    pub(crate) fn new(launch: Launch<'_>, first_step: impl FnOnce() -> Effect<A>) -> Self {
        let (record, mut state) = launch.into_state();
        let mut rest = None;
        state.visit(|| {
            rest = Some(unwind::catch(first_step).unwrap_or_else(|payload| {
                Effect::done(Err(Defect::from_panic(payload, record.site).into_cause()))
            }));
        });
        Self { state, rest }
    }

    pub(crate) fn has_forked(&self) -> bool {
        self.state.record.as_ref().is_some_and(|record| record.children.get().is_some())
    }

    /// Starts the fiber where `launch` says, as a task of its own.
    pub(crate) fn start(self, launch: Launch<'_>) -> Fiber<A> {
        let (record, state, body) = self.move_to(launch);
        schedule(record, state, body, None)
    }

    /// Starts the fiber where `launch` says, for the caller to poll.
    pub(crate) fn start_in_place(self, launch: Launch<'_>) -> (Fiber<A>, InPlace) {
        let (record, state, body) = self.move_to(launch);
        let task = BoxedTask::new(Box::pin(FiberTask::new(body, state)));
        // Dropping a task that its scope has refused ends the fiber as interrupted.
        let task = record.nursery.admit(&record).then_some(task);
        let hosted = task.map(|task| HostedFiber::new(Source::Direct(task), Arc::clone(&record)));
        (Fiber::new(record), InPlace(hosted))
    }

    /// Makes it the fiber that `launch` would start, but for what the first step has set and forked.
    fn move_to(
        mut self,
        mut launch: Launch<'_>,
    ) -> (Arc<Record>, FiberState, EffectBody<A, Infallible>) {
        let mut record = self.state.record.take().expect("a fiber starts once");
        let mut cold = launch.take_inherited();
        if let Some(mut own) = self.state.cold.take() {
            own.inherit_again(cold);
            cold = Some(own);
        }
        if !record.nursery.is_same_scope(launch.nursery()) {
            // A record cannot change its scope, so a new one takes over.
            let old = std::mem::replace(&mut record, launch.into_state().0);
            if let Some(children) = old.children.get() {
                record.children.get_or_init(|| Arc::clone(children));
            }
            if let Some(link) = cold.as_mut().and_then(|cold| cold.link.as_mut()) {
                std::mem::replace(link, Link::of_fiber(&record)).forward_to(link);
            }
            old.finish_in_place::<(), Infallible>(&Ok(()));
        }
        let body = EffectBody::new(self.rest.take().expect("a fiber starts once"));
        (Arc::clone(&record), FiberState { record: Some(record), cold }, body)
    }
}

impl<A> Drop for Prepared<A> {
    fn drop(&mut self) {
        self.state.visit(|| self.rest = None);
        let Some(record) = self.state.record.clone() else { return };
        if record.children.get().is_none() {
            let why = Interruption::new(Origin::Dropped, record.site);
            return self.state.retire().finish_in_place::<(), Infallible>(&Err(why.into_cause()));
        }
        // With no work left, the fiber only ends its children.
        record.dismiss(record.site);
        let state = FiberState { record: self.state.record.take(), cold: self.state.cold.take() };
        schedule(record, state, EffectBody::<(), Infallible>::new(Effect::done(Ok(()))), None);
    }
}

/// The work of a fiber that is polled by whoever awaits it. If that is dropped, the fiber's runtime
/// takes over.
pub(crate) struct InPlace(Option<HostedFiber>);

impl InPlace {
    /// Takes a turn, and is ready once the fiber has ended.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.0.as_mut().is_some_and(|hosted| hosted.poll(cx).is_pending()) {
            return Poll::Pending;
        }
        self.0 = None;
        Poll::Ready(())
    }
}

impl Drop for InPlace {
    fn drop(&mut self) {
        if let Some(hosted) = self.0.take() {
            hosted.hand_to_runtime();
        }
    }
}
