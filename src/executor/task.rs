//! The task cell, and where a woken task goes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use async_task::{ScheduleInfo, WithInfo};

use super::{Inbox, PoolId, pool, worker};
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
    pool: PoolId,
    queued: AtomicBool,
}

/// The right to poll a task once. Dropping it drops the task's future.
pub(crate) struct Runnable(async_task::Runnable<Tag>);

impl Runnable {
    #[inline]
    pub(crate) fn run(self) {
        self.0.metadata().queued.store(false, Ordering::Release);
        shim::order_wake_and_poll();
        self.0.run();
    }

    #[inline]
    pub(crate) fn schedule(self) {
        dispatch(self.0, Arrival::New);
    }
}

/// Keeps a task alive. Dropping it before the task ends drops the task's future.
pub(crate) struct TaskCell {
    waker: Waker,
    /// `None` if the future is part of somebody else's task.
    cell: Option<async_task::Task<(), Tag>>,
}

impl TaskCell {
    /// Makes a task, which starts when its `Runnable` is scheduled.
    #[inline]
    pub(crate) fn new(
        future: impl Future<Output = ()> + Send + 'static,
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
        let tag = Tag { inbox, pool, queued: AtomicBool::new(true) };
        let (runnable, cell) = async_task::Builder::new().metadata(tag).spawn(|_| future, schedule);
        (Self { waker: runnable.waker(), cell: Some(cell) }, Runnable(runnable))
    }

    /// Stands for the task of a host, which `waker` wakes.
    pub(crate) fn hosted(waker: Waker) -> Self {
        Self { waker, cell: None }
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Whether the task has been woken and is waiting for its turn.
    pub(crate) fn is_queued(&self) -> bool {
        self.cell.as_ref().is_some_and(|cell| cell.metadata().queued.load(Ordering::Acquire))
    }

    /// Lets the task run to its end unwatched.
    pub(crate) fn detach(self) {
        if let Some(cell) = self.cell {
            cell.detach();
        }
    }
}

fn dispatch(runnable: async_task::Runnable<Tag>, arrival: Arrival) {
    let tag = runnable.metadata();
    tag.queued.store(true, Ordering::Release);
    let pool = tag.pool;
    if let Some(inbox) = &tag.inbox {
        Arc::clone(inbox).push(Runnable(runnable));
    } else if let Some(runnable) = worker::push_local(pool, Runnable(runnable), arrival) {
        pool::push_remote(pool, runnable);
    }
}
