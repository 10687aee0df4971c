//! The clock on every host, and what follows it.

#[path = "../support/mod.rs"]
pub mod support;

#[cfg(feature = "tokio")]
mod blocking_forms;
mod blocking_pool;
mod ids;
mod interval;
#[cfg(feature = "tokio")]
mod paused_tokio;
mod schedules;
mod shutdown;
mod sleep;
mod timed_streams;
