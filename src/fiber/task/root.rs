//! Root fibers that are polled by whoever awaits them. They have a record, and no task of their own.
//!
//! Dropping one interrupts it, and the ambient runtime finishes the cleanup.

use std::convert::Infallible;
use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::poll::FiberTask;
use super::{EffectBody, Fiber, Launch};
use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{Cancelling, Current, FiberState, HostTask};
use crate::fiber::run::{Effect, Revocation};
use crate::fiber::tree::flags::{IN_PLACE, REVOCABLE};
use crate::fiber::tree::{Cleaners, CleanupGuard, HostedFiber, Record, Source, ambient};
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
    fn start<A: Send + 'static, E: Debug + Send + 'static>(
        site: Site,
        kind: u16,
    ) -> (Self, Fiber<A, E>, FiberState) {
        let launch = Launch::new(ambient::roots().local(), site, None).of_kind(IN_PLACE | kind);
        let (fiber, state) = launch.start_in_place();
        let record = Arc::clone(&fiber.record);
        (Self { record, waker: WakerId::default(), expects_tokio: false }, fiber, state)
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        turn: impl FnOnce(&mut Context<'_>) -> Poll<()>,
    ) -> Poll<()> {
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

    fn clean_up(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>, guard: Arc<CleanupGuard>) {
        let hosted = HostedFiber::new(Source::Direct(task), Arc::clone(&self.record));
        let hosted = hosted.expecting_tokio(self.expects_tokio).in_cleanup(guard);
        ambient::spawn(hosted.abandon(Origin::Dropped));
    }
}

trait EffectTask: Future<Output = ()> + Send {
    fn revoke(self: Pin<&mut Self>, why: Interruption, may_drop_futures: bool);
}

impl<A: Send + 'static, E: Debug + Send + 'static> EffectTask
    for FiberTask<A, E, EffectBody<A, E>>
{
    fn revoke(self: Pin<&mut Self>, why: Interruption, may_drop_futures: bool) {
        self.visit(|body| {
            if let EffectBody::Running(machine) = body.get_mut() {
                Revocation::run(why, 0, may_drop_futures, |revocation| machine.revoke(revocation));
            }
        });
    }
}

/// An effect that is awaited outside any fiber.
pub(crate) struct RootEffect<A, E> {
    // Dropped first, so that a failure is reported by the cleanup, not after it.
    fiber: Fiber<A, E>,
    task: RootTask,
}

struct RootTask {
    host: HostLink,
    task: Option<Pin<Box<dyn EffectTask>>>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> RootEffect<A, E> {
    pub(crate) fn new(effect: Effect<A, E>, site: Site) -> Self {
        let (host, fiber, state) = HostLink::start(site, REVOCABLE);
        let task = Box::pin(FiberTask::new(EffectBody::new(effect), state));
        Self { fiber, task: RootTask { host, task: Some(task) } }
    }

    pub(crate) fn record(&self) -> &Arc<Record> {
        &self.fiber.record
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let RootTask { host, task } = &mut self.task;
        let running = task.as_mut().expect("a root is not polled after it has ended");
        ready!(host.poll(cx, |cx| running.as_mut().poll(cx)));
        *task = None;
        Poll::Ready(self.fiber.try_take().expect("the task leaves an exit"))
    }
}

impl Drop for RootTask {
    fn drop(&mut self) {
        let Some(mut task) = self.task.take() else { return };
        let guard = self.host.begin_cleanup();
        self.host.record.revoke();
        let why = Interruption::new(Origin::Dropped, self.host.record.site);
        task.as_mut().revoke(why, !self.host.expects_tokio || TokioContext::current().is_some());
        self.host.clean_up(task, guard);
    }
}

/// The fiber of a borrowing future that is polled outside any other. The future is its body.
pub(crate) struct BorrowedRoot {
    host: HostLink,
    state: FiberState,
}

impl BorrowedRoot {
    pub(crate) fn new(site: Site) -> Self {
        let (host, _, state) = HostLink::start::<(), Infallible>(site, 0);
        Self { host, state }
    }

    /// Ready when `body` has been, and the fibers that it forked have ended.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut body: impl FnMut(&Current, &mut Context<'_>) -> Poll<()>,
    ) -> Poll<()> {
        let state = &mut self.state;
        self.host.poll(cx, |cx| {
            state.poll::<(), Infallible>(cx, &mut |fiber, cx| body(fiber, cx).map(Ok))
        })
    }

    /// Ends a fiber that is not ready. `drop_body` runs inside it.
    pub(crate) fn abandon(mut self, drop_body: impl FnOnce()) {
        let guard = self.host.begin_cleanup();
        let _cancelling = Cancelling::begin();
        self.state.visit(drop_body);
        let body = EffectBody::<(), Infallible>::new(Effect::done(Ok(())));
        let mut task = Box::pin(FiberTask::new(body, self.state));
        if self.host.record.children.get().is_some() {
            return self.host.clean_up(task, guard);
        }
        // With no children to wait for, one turn ends it.
        let cx = &mut Context::from_waker(Waker::noop());
        let _ = self.host.poll(cx, |cx| task.as_mut().poll(cx));
    }
}
