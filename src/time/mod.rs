//! Instants, clocks, sleeping and ticking.

mod clock;
mod instant;
mod interval;
mod sleep;
mod store;
mod timer;
mod tokio_clock;
mod yield_now;

pub(crate) use clock::{Clock, NEVER, Ticks, is_time_real, start_of_wait, ticks_after, ticks_now};
pub use instant::{Instant, now};
pub use interval::{Interval, MissedTickBehavior, Tick, interval, interval_at};
pub(crate) use sleep::sleep_from;
pub use sleep::{Sleep, sleep, sleep_until};
pub(crate) use timer::Timer;
pub(crate) use tokio_clock::{TokioClock, ignoring_tokio};
pub use yield_now::{YieldNow, yield_now};
