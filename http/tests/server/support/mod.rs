//! What the tests share.

mod apps;
mod client;
mod events;
mod hosts;
mod network;
pub mod raw;
#[path = "../../../../tests/support/watchdog.rs"]
mod watchdog;

use std::time::Duration;

pub use apps::{app, stream_of};
pub use client::{Client, Version, next_text, text};
pub use events::Events;
pub use hosts::{everywhere, expect_reports, on_threads, on_virtual_time, with_tokio};
pub use network::{Running, Socket, in_memory};
pub use watchdog::watchdog;

pub const MILLI: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);
