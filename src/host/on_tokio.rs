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
        Self::spawn(self, job.expecting_tokio());
    }

    fn owns_current_thread(&self) -> bool {
        TokioContext(self.clone()).owns_current_thread()
    }
}
