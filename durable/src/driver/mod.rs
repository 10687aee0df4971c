//! Running one attempt of one run against any [`Journal`](crate::journal::Journal).
//!
//! 1. [`step`]: a step's body, on the ordinary runtime.
//! 2. [`requests`]: what the workflow's fibers and the driver leave for each other.
//! 3. [`durable`]: the handle through which workflow code makes those requests.
//! 4. [`attempt`]: the loop that journals them and delivers events.

mod attempt;
mod durable;
mod requests;
mod step;

pub(crate) use attempt::{Code, attempt};
pub use durable::Durable;
pub use step::idempotency_key;
