//! Instants, clocks and sleeping.

mod clock;
mod instant;
mod sleep;
mod store;
mod yield_now;

pub(crate) use clock::{Clock, NEVER, Ticks, ticks_after, ticks_now};
pub use instant::{Instant, now};
pub use sleep::{Sleep, sleep, sleep_until};
pub(crate) use sleep::{Timer, sleep_from};
pub use yield_now::{YieldNow, yield_now};
