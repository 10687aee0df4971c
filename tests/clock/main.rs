//! The clock on every host, and what follows it.

#[path = "../support/mod.rs"]
pub mod support;

mod blocking_pool;
mod ids;
mod interval;
mod schedules;
mod sleep;
mod timed_streams;
