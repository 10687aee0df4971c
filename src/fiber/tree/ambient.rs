//! The runtime of effects that are awaited with no runtime in sight.
//!
//! It is never shut down. Its pool of workers starts only when there is work and no tokio runtime to
//! take it.

use std::sync::{LazyLock, OnceLock};

use super::{Host, Job, Roots, RuntimeRef, Settings};
use crate::executor::{Pool, PoolId, Route, TaskCell, ThreadOptions, current_pool};
use crate::support::shard;
use crate::time::Clock;
use crate::tokio_context::TokioContext;

static ROOTS: LazyLock<Roots> = LazyLock::new(|| {
    Roots::new(Host::Ambient, Clock::global(), Settings::default(), shard::parallelism())
});
static POOL: OnceLock<PoolId> = OnceLock::new();

pub(crate) fn roots() -> &'static Roots {
    &ROOTS
}

fn pool() -> PoolId {
    *POOL.get_or_init(|| {
        let unstarted = Pool::prepare(shard::parallelism(), Clock::global());
        let id = unstarted.pool.id();
        let options = ThreadOptions { prefix: "fibrant-global".to_owned(), stack_size: None };
        unstarted
            .start(&options, |work| RuntimeRef::new(ROOTS.env()).enter(work))
            .expect("fibrant could not start the threads of its global runtime");
        id
    })
}

/// The tokio runtime that should take new work. On the global pool there is at most a stand-in.
fn live_tokio() -> Option<TokioContext> {
    let is_on_pool = current_pool().is_some_and(|current| POOL.get() == Some(&current));
    if is_on_pool { None } else { TokioContext::current() }
}

/// Under any tokio context, a stand-in too, a new fiber needs a [`Job`] in order to have one itself.
pub(crate) fn pool_if_no_tokio() -> Option<PoolId> {
    TokioContext::current().is_none().then(pool)
}

pub(crate) fn spawn(job: Job) {
    match live_tokio() {
        Some(tokio) => tokio.spawn(job),
        None => spawn_on_pool(job),
    }
}

pub(crate) fn spawn_on_pool(job: Job) {
    let (task, runnable) = TaskCell::new(job.for_global_pool(), Route::Pool(pool()));
    task.detach();
    runnable.schedule();
}
