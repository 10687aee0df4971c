//! Root fibers that are polled by whoever awaits them. They have a record, and no task of their own.
//!
//! Dropping one interrupts it, and the ambient runtime finishes the cleanup.

use std::convert::Infallible;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::poll::FiberTask;
use super::{EffectBody, Launch};
use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{Cancelling, Current, FiberState, HostTask};
use crate::fiber::run::{Effect, Machine, Revocation};
use crate::fiber::tree::flags::REVOCABLE;
use crate::fiber::tree::{BoxedTask, Cleaners, CleanupGuard, HostedFiber, Record, Source, ambient};
use crate::support::site::Site;
use crate::support::waker_id::WakerId;
use crate::tokio_context::TokioContext;

/// What ties a root to the task that polls it.
struct HostLink {
    record: Arc<Record>,
    waker: WakerId,
    expects_tokio: bool,
}

impl HostLink {
    fn start(site: Site, kind: u16) -> (Self, FiberState) {
        let launch = Launch::new(ambient::roots().local(), site, None).of_kind(kind);
        let (record, state) = launch.start_in_place();
        (Self { record, waker: WakerId::default(), expects_tokio: false }, state)
    }

    #[inline]
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        turn: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let _host = HostTask::enter(cx.waker());
        let poll = self.record.poll_hosted(&mut self.waker, cx, turn);
        if poll.is_pending() && !self.expects_tokio {
            self.expects_tokio = TokioContext::current().is_some();
        }
        poll
    }

    /// Call it before any destructor runs, so that it covers the cleanup which those start.
    fn begin_cleanup(&self) -> Arc<CleanupGuard> {
        self.record.begin_cleanup(Cleaners::Tree(self.record.id))
    }

    #[cold]
    fn abandon(
        &self,
        mut machine: Machine,
        mut state: FiberState,
        into_task: fn(Machine, FiberState) -> BoxedTask,
    ) {
        let guard = self.begin_cleanup();
        self.record.revoke();
        let why = Interruption::new(Origin::Dropped, self.record.site);
        let may_drop_futures = !self.expects_tokio || TokioContext::current().is_some();
        state.visit(|| {
            Revocation::run(why, 0, may_drop_futures, |revocation| machine.revoke(revocation));
        });
        self.clean_up(into_task(machine, state), guard);
    }

    fn clean_up(&self, task: BoxedTask, guard: Arc<CleanupGuard>) {
        let hosted = HostedFiber::new(Source::Direct(task), Arc::clone(&self.record));
        let hosted = hosted.expecting_tokio(self.expects_tokio).in_cleanup(guard);
        ambient::spawn(hosted.abandon(Origin::Dropped));
    }
}

/// An effect that is awaited outside any fiber.
pub(crate) struct RootEffect<A, E> {
    host: HostLink,
    /// `None` once it has ended.
    running: Option<(Box<Machine>, FiberState)>,
    /// For the destructor, which cannot have the bounds that a task needs.
    into_task: fn(Machine, FiberState) -> BoxedTask,
    types: PhantomData<fn() -> (A, E)>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> RootEffect<A, E> {
    pub(crate) fn new(effect: Effect<A, E>, site: Site) -> Self {
        let (host, state) = HostLink::start(site, REVOCABLE);
        Self {
            host,
            running: Some((Machine::boxed(effect.into_op()), state)),
            into_task: |machine, state| {
                BoxedTask::new(Box::pin(FiberTask::new(
                    EffectBody::<A, E>::Running(machine),
                    state,
                )))
            },
            types: PhantomData,
        }
    }

    pub(crate) fn record(&self) -> &Arc<Record> {
        &self.host.record
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let (machine, state) =
            self.running.as_mut().expect("a root is not polled after it has ended");
        let exit = ready!(self.host.poll(cx, |cx| {
            let exit = ready!(state.poll_exit(cx, |fiber, cx| machine.poll(fiber, cx)));
            state.retire().finish_in_place(&exit);
            Poll::Ready(exit)
        }));
        if let Some((machine, _)) = self.running.take() {
            machine.retire();
        }
        Poll::Ready(exit)
    }
}

impl<A, E> Drop for RootEffect<A, E> {
    #[inline]
    fn drop(&mut self) {
        if let Some((machine, state)) = self.running.take() {
            self.host.abandon(*machine, state, self.into_task);
        }
    }
}

/// The fiber of a borrowing future that is polled outside any other. The future is its body.
pub(crate) struct BorrowedRoot {
    host: HostLink,
    state: FiberState,
}

impl BorrowedRoot {
    pub(crate) fn new(site: Site) -> Self {
        let (host, state) = HostLink::start(site, 0);
        Self { host, state }
    }

    /// Ready when `body` has been, and the fibers that it forked have ended.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut body: impl FnMut(&Current, &mut Context<'_>) -> Poll<()>,
    ) -> Poll<()> {
        let state = &mut self.state;
        self.host
            .poll(cx, |cx| state.poll::<(), Infallible>(cx, |fiber, cx| body(fiber, cx).map(Ok)))
    }

    /// Ends a fiber that is not ready. `drop_body` runs inside it.
    pub(crate) fn abandon(mut self, drop_body: impl FnOnce()) {
        let guard = self.host.begin_cleanup();
        let _cancelling = Cancelling::begin();
        self.state.visit(drop_body);
        let body = EffectBody::<(), Infallible>::new(Effect::done(Ok(())));
        let mut task = Box::pin(FiberTask::new(body, self.state));
        if self.host.record.children.get().is_some() {
            return self.host.clean_up(BoxedTask::new(task), guard);
        }
        // With no children to wait for, one turn ends it.
        let cx = &mut Context::from_waker(Waker::noop());
        let _ = self.host.poll(cx, |cx| task.as_mut().poll(cx));
    }
}
