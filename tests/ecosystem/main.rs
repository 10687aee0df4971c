//! Living with other executors, libraries and the operating system.

#[path = "../support/mod.rs"]
pub mod support;

pub mod child;
pub mod fixtures;

#[cfg(feature = "async-executor")]
mod async_executor;
mod async_io;
#[cfg(feature = "tokio-util")]
mod cancellation_token;
#[cfg(feature = "tokio")]
mod coop;
mod differences;
#[cfg(feature = "tokio")]
mod enable_tokio;
mod errors;
mod foreign_executor;
#[cfg(feature = "tokio")]
mod inside_tokio;
mod local;
mod on_runtime;
#[cfg(all(feature = "async-executor", feature = "signal", unix))]
mod on_smol;
mod panics;
mod run_main;
#[cfg(all(feature = "signal", unix))]
mod signals;
mod single_future;
#[cfg(feature = "tracing")]
mod spans;
mod stalls;
#[cfg(feature = "tokio")]
mod tokio_executor;
mod tokio_sync;
mod wait_for_cleanup;
