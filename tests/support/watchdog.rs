use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(240);
const STACK: usize = 2 << 20;

/// Runs `test` on a thread with a 2 MiB stack, and fails instead of hanging.
#[track_caller]
pub fn watchdog<R: Send + 'static>(test: impl FnOnce() -> R + Send + 'static) -> R {
    let (alive, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let runner = thread::Builder::new().name(name).stack_size(STACK).spawn(move || {
        let _alive = alive;
        test()
    });
    let has_hung = ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout);
    assert!(!has_hung, "the test was still running after {PATIENCE:?}");
    runner.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
