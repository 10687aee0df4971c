//! The test runtime, the checkers, dumps, the deadlock detector, the monitor and traces.

#[path = "../support/mod.rs"]
pub mod support;

mod checkers;
mod detector;
mod dump_formats;
mod dumps;
mod inspect;
mod locations;
mod monitor;
mod seeds;
mod test_runtime;
mod traces;
mod virtual_time;
