//! An effect runtime.

mod support;
mod time;

pub use time::{Instant, Sleep, YieldNow, now, sleep, sleep_until, yield_now};
