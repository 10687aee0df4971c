use tokio::runtime::Handle;

use super::{Executor, Job};
use crate::tokio_context::TokioContext;

/// Puts fibers on a tokio runtime of either flavour.
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let runtime = Runtime::builder().executor(tokio::runtime::Handle::current()).build()?;
/// assert_eq!(runtime.spawn(Effect::<_>::succeed(1)).await, Ok(1));
/// # Ok(()) }
/// ```
impl Executor for Handle {
    fn spawn(&self, job: Job) {
        // A runtime that has shut down drops the job here, which then sees that it was meant for tokio.
        let _entered = TokioContext::try_enter(self);
        Self::spawn(self, job);
    }

    fn owns_current_thread(&self) -> bool {
        TokioContext(self.clone()).owns_current_thread()
    }
}
