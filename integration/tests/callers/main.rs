//! Effects awaited deep inside reqwest and hyper, which move, share and drop them as they please.
#![cfg(feature = "tokio")]

#[path = "../../../tests/support/mod.rs"]
pub mod support;

mod connections;
mod lookups;
mod resolver;
mod server;
mod tally;

use fibrant::{Effect, Runtime};

use crate::support::{HOUR, Log, watchdog};

/// Runs `test` as a fiber on the bundled workers, and then on tokio's. No failure may go unobserved.
fn on_both_executors<F: Future<Output = ()> + Send + 'static>(test: fn() -> F) {
    watchdog(move || {
        let mut tokio = tokio::runtime::Builder::new_multi_thread();
        let tokio = tokio.worker_threads(2).enable_all().build().unwrap();
        let own = Runtime::builder().workers(2).tokio_context(tokio.handle().clone());
        for builder in [own, Runtime::builder().executor(tokio.handle().clone())] {
            let lost = Log::default();
            let log = lost.clone();
            let builder = builder.on_unobserved(move |failure| log.push(failure.to_string()));
            let runtime = builder.build().unwrap();
            runtime.block_on(Effect::<()>::from_future(test())).unwrap();
            runtime.shutdown(HOUR).unwrap();
            assert_eq!(lost.take(), [""; 0]);
        }
    });
}
