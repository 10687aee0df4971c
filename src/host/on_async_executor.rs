use std::sync::{Arc, Weak};

use super::{Executor, Job};

/// Puts fibers on an [`async_executor::Executor`], which something else must run. It needs the
/// feature `async-executor`.
///
/// It does not keep the executor alive. If that is dropped, its fibers clean up on the global runtime.
///
/// It cannot tell which threads run the executor. [`block_on`](crate::Runtime::block_on) and a
/// [`shutdown`](crate::Runtime::shutdown) block their caller, so another thread must run it meanwhile.
///
/// ```
/// use std::sync::Arc;
/// use fibrant::{Effect, Runtime, host::AsyncExecutor};
///
/// let executor = Arc::new(async_executor::Executor::new());
/// let runtime = Runtime::builder().executor(AsyncExecutor::new(&executor)).build()?;
/// let pair = runtime.spawn(Effect::<_>::succeed(1).zip_par(Effect::succeed(2)));
/// assert_eq!(futures::executor::block_on(executor.run(pair)), Ok((1, 2)));
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "smol")]
#[derive(Clone, Debug)]
pub struct AsyncExecutor(Weak<async_executor::Executor<'static>>);

impl AsyncExecutor {
    /// The adapter for `executor`.
    pub fn new(executor: &Arc<async_executor::Executor<'static>>) -> Self {
        Self(Arc::downgrade(executor))
    }
}

impl Executor for AsyncExecutor {
    fn spawn(&self, job: Job) {
        if let Some(executor) = self.0.upgrade() {
            executor.spawn(job).detach();
        }
    }
}

/// For an executor in a `static`.
impl Executor for &'static async_executor::Executor<'static> {
    fn spawn(&self, job: Job) {
        async_executor::Executor::spawn(self, job).detach();
    }
}
