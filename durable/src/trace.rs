//! Log lines, and the spans of the feature `tracing`.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::journal::Op;

/// Makes an `ERROR` event of `message`, or prints it if no subscriber would take one.
pub(crate) fn log(message: impl Display) {
    // Stderr may be closed and a subscriber may panic, and neither must end the writer.
    _ = catch_unwind(AssertUnwindSafe(|| {
        #[cfg(feature = "tracing")]
        if tracing::event_enabled!(target: "fibrant_durable", tracing::Level::ERROR) {
            return tracing::error!(target: "fibrant_durable", "{message}");
        }
        eprintln!("fibrant-durable: {message}");
    }));
}

/// Puts an attempt in the span of its run.
#[cfg_attr(not(feature = "tracing"), expect(unused_variables))]
pub(crate) fn in_run<F: Future>(
    workflow: &str,
    version: u32,
    id: &str,
    attempt: F,
) -> impl Future<Output = F::Output> + use<F> {
    #[cfg(feature = "tracing")]
    let attempt = tracing::Instrument::instrument(
        attempt,
        tracing::info_span!(target: "fibrant_durable", "run", workflow, version, id),
    );
    attempt
}

/// Calls `fork` in the span of a step, which the fiber that it forks then has.
#[cfg_attr(not(feature = "tracing"), expect(unused_variables))]
pub(crate) fn in_step<R>(name: &str, op: Op, fork: impl FnOnce() -> R) -> R {
    #[cfg(feature = "tracing")]
    let _span = tracing::info_span!(target: "fibrant_durable", "step", name, op).entered();
    fork()
}
