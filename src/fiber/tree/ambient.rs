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

pub(super) fn pool() -> PoolId {
    *POOL.get_or_init(|| {
        let unstarted = Pool::prepare(shard::parallelism(), Clock::global());
        let id = unstarted.pool.id();
        let options = ThreadOptions { prefix: "fibrant-global".to_owned(), stack_size: None };
        unstarted
            .start(&options, |work| RuntimeRef::new(ROOTS.shared()).enter(work))
            .expect("fibrant could not start the threads of its global runtime");
        id
    })
}

pub(crate) fn spawn(job: Job) {
    match TokioContext::current() {
        Some(tokio) => spawn_under(&tokio, job),
        None => spawn_on_pool(job),
    }
}

/// `tokio` is this thread's context. On the global pool that is at most a stand-in, which takes no work.
pub(crate) fn spawn_under(tokio: &TokioContext, job: Job) {
    let is_on_pool = current_pool().is_some_and(|current| POOL.get() == Some(&current));
    if is_on_pool { spawn_on_pool(job) } else { tokio.spawn(job) }
}

pub(crate) fn spawn_on_pool(job: Job) {
    let (task, runnable) = TaskCell::new(|| job.for_global_pool(), Route::Pool(pool()));
    task.detach();
    runnable.schedule();
}
