//! Running effects side by side, and against the clock.

mod disconnect;
mod fan_out;
mod group;
mod in_order;
mod parallel;
mod race;
mod side;
mod timeout;
mod until;

pub use group::CancelGroup;
pub(crate) use in_order::InOrder;
