//! Root fibers that are polled by whoever awaits them. They have a record, and no task of their own.
//!
//! Dropping one interrupts it, and the ambient runtime runs its finalizers.

use std::convert::Infallible;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use super::poll::FiberTask;
use super::{EffectBody, Launch};
use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{Cancelling, ColdLocal, Current, FiberState, HostTask};
use crate::fiber::run::{Effect, Machine, Revocation};
use crate::fiber::tree::flags::{IN_PLACE, REVOCABLE, UNJOINED};
use crate::fiber::tree::{
    BoxedTask, Cleaners, CleanupGuard, HostLink, HostedFiber, Record, Source, ambient,
};
use crate::support::site::Site;
use crate::support::spares::Spares;
use crate::tokio_context::TokioContext;

thread_local! {
    static SPARES: Spares<Box<Root>> = const { Spares::new() };
}

/// The part of a root that does not depend on its type, so that a thread can use it for one after another.
struct Root {
    host: HostLink,
    state: FiberState,
    /// A borrowing future is its own body, and leaves this empty.
    machine: Machine,
    /// For the destructor of an effect, which cannot have the bounds that a task needs.
    into_task: fn(Machine, FiberState) -> BoxedTask,
}

fn into_task<A: Send + 'static, E: Debug + Send + 'static>(
    machine: Machine,
    state: FiberState,
) -> BoxedTask {
    BoxedTask::new(Box::pin(FiberTask::new(EffectBody::<A, E>::Running(machine), state)))
}

impl Root {
    fn start(site: Site, kind: u16) -> Box<Self> {
        let kind = kind | IN_PLACE | UNJOINED;
        let root = match Spares::take(&SPARES) {
            Some(mut root) => {
                Arc::get_mut(&mut root.host.record)
                    .expect("a spare is not shared")
                    .renew(site, kind);
                root.state.record = Some(Arc::clone(&root.host.record));
                root.state.cold = ColdLocal::inherit(None);
                root
            }
            None => Self::new(site, kind),
        };
        root.host.record.nursery.admit(&root.host.record);
        root
    }

    #[cold]
    fn new(site: Site, kind: u16) -> Box<Self> {
        let launch = Launch::new(ambient::roots().local(), site, None).of_kind(kind);
        let (record, state) = launch.into_state();
        let (host, machine) = (HostLink::new(record), Machine::default());
        Box::new(Self { host, state, machine, into_task: into_task::<(), Infallible> })
    }

    /// Keeps a root that has ended for the next, unless a handle or a dump still has its record.
    fn retire(mut self: Box<Self>) {
        if let Some(record) = Arc::get_mut(&mut self.host.record) {
            record.clear();
            self.host.clear();
            self.machine.clear();
            Spares::keep(&SPARES, self);
        }
    }

    /// Takes a turn. It is ready once `body` has been, and the fibers that it forked have ended.
    #[inline(always)]
    fn poll<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&mut Machine, &Current, &mut Context<'_>) -> Poll<Exit<A, E>>,
    ) -> Poll<Exit<A, E>> {
        let (Self { host, state, machine, .. }, _task) = (self, HostTask::enter(cx.waker()));
        host.poll(cx, |cx| {
            let exit = ready!(state.poll_exit(cx, |fiber, cx| body(machine, fiber, cx)));
            state.retire().finish_in_place(&exit);
            Poll::Ready(exit)
        })
    }

    /// Call it before any destructor runs, so that it covers the cleanup which those start.
    fn begin_cleanup(&self) -> Arc<CleanupGuard> {
        self.host.record.begin_cleanup(Cleaners::Tree(self.host.record.id))
    }

    #[cold]
    fn abandon_effect(mut self) {
        let guard = self.begin_cleanup();
        let Self { host, state, machine, .. } = &mut self;
        host.record.revoke();
        let why = Interruption::new(Origin::Dropped, host.record.site);
        let may_drop_futures = !host.expects_tokio || TokioContext::current().is_some();
        state.visit(|| {
            Revocation::run(why, 0, may_drop_futures, |revocation| machine.revoke(revocation));
        });
        clean_up(self.host, (self.into_task)(self.machine, self.state), guard);
    }
}

/// Gives a root that has been dropped to the ambient runtime.
fn clean_up(host: HostLink, task: BoxedTask, guard: Arc<CleanupGuard>) {
    let hosted = HostedFiber::with_link(Source::Direct(task), host).in_cleanup(guard);
    ambient::spawn(hosted.abandon(Origin::Dropped));
}

/// An effect that is awaited outside any fiber.
pub(crate) struct RootEffect<A, E> {
    /// `None` once it has ended.
    root: Option<Box<Root>>,
    types: PhantomData<fn() -> (A, E)>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> RootEffect<A, E> {
    #[inline]
    pub(crate) fn new(effect: Effect<A, E>, site: Site) -> Self {
        let mut root = Root::start(site, REVOCABLE);
        root.machine.load(effect.into_op());
        root.into_task = into_task::<A, E>;
        Self { root: Some(root), types: PhantomData }
    }

    pub(crate) fn record(&self) -> &Arc<Record> {
        &self.root.as_ref().expect("it has not ended").host.record
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let root = self.root.as_mut().expect("a root is not polled after it has ended");
        let exit = ready!(root.poll(cx, Machine::poll));
        if let Some(root) = self.root.take() {
            root.retire();
        }
        Poll::Ready(exit)
    }
}

impl<A, E> Drop for RootEffect<A, E> {
    #[inline]
    fn drop(&mut self) {
        if let Some(root) = self.root.take() {
            root.abandon_effect();
        }
    }
}

/// The fiber of a borrowing future that is polled outside any other. The future is its body.
pub(crate) struct BorrowedRoot(Box<Root>);

impl BorrowedRoot {
    pub(crate) fn new(site: Site) -> Self {
        Self(Root::start(site, 0))
    }

    /// Ready when `body` has been, and the fibers that it forked have ended.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&Current, &mut Context<'_>) -> Poll<()>,
    ) -> Poll<()> {
        let exit =
            ready!(self.0.poll::<(), Infallible>(cx, |_, fiber, cx| body(fiber, cx).map(Ok)));
        if let Err(cause) = exit {
            self.0.host.record.report(cause);
        }
        Poll::Ready(())
    }

    /// For a fiber that has been ready.
    pub(crate) fn retire(self) {
        self.0.retire();
    }

    /// Ends a fiber that is not ready. `drop_body` runs inside it.
    pub(crate) fn abandon(mut self, drop_body: impl FnOnce()) {
        let guard = self.0.begin_cleanup();
        let _cancelling = Cancelling::begin();
        self.0.state.visit(drop_body);
        if self.0.host.record.children.get().is_none() {
            // With no children to wait for, one turn ends it.
            let _ = self.poll(&mut Context::from_waker(Waker::noop()), |_, _| Poll::Ready(()));
            return;
        }
        let body = EffectBody::<(), Infallible>::new(Effect::done(Ok(())));
        clean_up(self.0.host, BoxedTask::new(Box::pin(FiberTask::new(body, self.0.state))), guard);
    }
}
