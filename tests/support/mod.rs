//! What the test binaries share.

mod hosts;
mod log;
pub mod polling;
mod watchdog;

use std::time::Duration;

pub use hosts::{on_every_host, on_virtual_time, run, workers};
pub use log::Log;
pub use watchdog::watchdog;

/// One millisecond.
pub const MILLI: Duration = Duration::from_millis(1);
/// One second.
pub const SECOND: Duration = Duration::from_secs(1);
/// One hour.
pub const HOUR: Duration = Duration::from_secs(3600);

/// Lets other fibers run, `times` times.
pub async fn yield_times(times: u64) {
    for _ in 0..times {
        fibrant::yield_now().await;
    }
}

/// Yields until `condition` holds. It keeps virtual time from moving.
pub async fn yield_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        fibrant::yield_now().await;
    }
}
