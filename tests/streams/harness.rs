//! What the tests of this binary share.

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Exit};

use crate::support::{Log, on_every_host, watchdog};

/// The error type of these tests.
pub type Error = &'static str;

/// Runs `body` in a fiber on every host, and then outside any fiber on two executors.
pub fn in_and_out_of_fibers<F>(body: fn() -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    on_every_host(body);
    watchdog(move || {
        futures::executor::block_on(body());
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(body());
    });
}

/// Runs `body` on virtual time, and gives its exit and the errors that reached nobody.
pub fn with_unobserved<A: Send + 'static>(
    body: impl Future<Output = Result<A, Error>> + Send + 'static,
) -> (Exit<A, Error>, Vec<String>) {
    watchdog(move || {
        let runtime = TestRuntime::new(0);
        let exit = runtime.block_on(body);
        let lost = runtime.take_unobserved();
        runtime.check_for_leaks().unwrap();
        (exit, lost.iter().flat_map(|lost| lost.cause().failures().cloned()).collect())
    })
}

/// Logs "`name` started", waits to be interrupted, and logs "`name` stopped" after a further wait.
pub fn endless<A: Send + 'static>(log: &Log, name: &str) -> Effect<A, Error> {
    let started = log.note(format!("{name} started")).widen();
    started.flat_map(|()| Effect::never()).ensuring(log.note_later(format!("{name} stopped")))
}
