//! An effect runtime.

pub mod channel;
pub mod select;
mod support;
mod time;

pub use time::{Instant, Sleep, YieldNow, now, sleep, sleep_until, yield_now};
