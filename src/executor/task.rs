//! The task cell, and where a woken task goes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;

use async_task::{ScheduleInfo, WithInfo};

use super::{Inbox, PoolId, Relay, pool, worker};
use crate::support::shim;

/// Where a task is queued when it is woken.
pub(crate) enum Route {
    Pool(PoolId),
    Inbox(Arc<Inbox>),
}

/// Why a task is being queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    New,
    Woken,
    Yielded,
}

/// A [`Route`] and a flag, laid out to take two words.
struct Tag {
    inbox: Option<Arc<Inbox>>,
    /// The pool's id and `QUEUED`. Only the holder of the runnable writes it.
    state: AtomicU64,
}

const QUEUED: u64 = 1;

impl Tag {
    #[inline]
    fn set_queued(&self, is_queued: bool) -> PoolId {
        let pool = self.state.load(Ordering::Relaxed) & !QUEUED;
        self.state.store(pool | u64::from(is_queued), Ordering::Release);
        PoolId(pool)
    }
}

/// The right to poll a task once. Dropping it drops the task's future.
pub(crate) struct Runnable(async_task::Runnable<Tag>);

impl Runnable {
    #[inline]
    pub(crate) fn run(self) {
        self.0.metadata().set_queued(false);
        shim::order_wake_and_poll();
        self.0.run();
    }

    #[inline]
    pub(crate) fn schedule(self) {
        dispatch(self.0, Arrival::New);
    }
}

/// What a future is polled in, for those who wake it or look at it from outside.
pub(crate) struct TaskCell(Kind);

/// Two levels take three words, where one would take four.
enum Kind {
    /// Dropping the task before it ends drops its future.
    Own(Waker, async_task::Task<(), Tag>),
    Hosted(HostWaker),
}

enum HostWaker {
    Direct(Waker),
    Relayed(Arc<Relay>),
}

/// It stands for no task.
impl Default for TaskCell {
    #[inline]
    fn default() -> Self {
        Self::hosted(Waker::noop().clone())
    }
}

impl TaskCell {
    /// Makes a task, which starts when its `Runnable` is scheduled.
    #[inline]
    pub(crate) fn new<F: Future<Output = ()> + Send + 'static>(
        future: impl FnOnce() -> F,
        route: Route,
    ) -> (Self, Runnable) {
        let (inbox, pool) = match route {
            Route::Pool(pool) => (None, pool),
            Route::Inbox(inbox) => (Some(inbox), PoolId::NONE),
        };
        // A schedule function that captures nothing spares async-task a refcount on each wake.
        let schedule = WithInfo(|runnable, info: ScheduleInfo| {
            dispatch(
                runnable,
                if info.woken_while_running { Arrival::Yielded } else { Arrival::Woken },
            )
        });
        let tag = Tag { inbox, state: AtomicU64::new(pool.0 | QUEUED) };
        let (runnable, cell) =
            async_task::Builder::new().metadata(tag).spawn(|_| future(), schedule);
        (Self(Kind::Own(runnable.waker(), cell)), Runnable(runnable))
    }

    /// Stands for the task of a host, which `waker` wakes.
    #[inline]
    pub(crate) fn hosted(waker: Waker) -> Self {
        Self(Kind::Hosted(HostWaker::Direct(waker)))
    }

    /// Like [`hosted`](Self::hosted), for a future that is woken through `relay`.
    pub(crate) fn relayed(relay: Arc<Relay>) -> Self {
        Self(Kind::Hosted(HostWaker::Relayed(relay)))
    }

    #[inline]
    pub(crate) fn waker(&self) -> Waker {
        match &self.0 {
            Kind::Own(waker, _) | Kind::Hosted(HostWaker::Direct(waker)) => waker.clone(),
            Kind::Hosted(HostWaker::Relayed(relay)) => Arc::clone(relay).into(),
        }
    }

    /// Whether the future is known to have been woken, and to be waiting for its turn.
    pub(crate) fn is_queued(&self) -> bool {
        match &self.0 {
            Kind::Own(_, cell) => cell.metadata().state.load(Ordering::Acquire) & QUEUED != 0,
            Kind::Hosted(HostWaker::Direct(_)) => false,
            Kind::Hosted(HostWaker::Relayed(relay)) => relay.is_woken(),
        }
    }

    /// Lets the task run to its end unwatched.
    pub(crate) fn detach(self) {
        if let Kind::Own(_, cell) = self.0 {
            cell.detach();
        }
    }
}

fn dispatch(runnable: async_task::Runnable<Tag>, arrival: Arrival) {
    let pool = runnable.metadata().set_queued(true);
    if let Some(runnable) = worker::push_local(pool, Runnable(runnable), arrival) {
        dispatch_elsewhere(pool, runnable);
    }
}

#[inline(never)]
fn dispatch_elsewhere(pool: PoolId, runnable: Runnable) {
    match runnable.0.metadata().inbox.clone() {
        Some(inbox) => inbox.push(runnable),
        None => pool::push_remote(pool, runnable),
    }
}
