//! An effect runtime.

pub mod channel;
pub mod select;
mod support;
pub mod sync;
mod time;

pub use time::{Instant, Sleep, YieldNow, now, sleep, sleep_until, yield_now};
