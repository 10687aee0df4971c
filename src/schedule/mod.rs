//! Running something again: [`Task`] says what, and [`Schedule`] says when.

mod policy;
mod recur;
mod task;

pub use policy::{Recurrence, Schedule};
pub(crate) use recur::again_or_fail;
pub use task::Task;
