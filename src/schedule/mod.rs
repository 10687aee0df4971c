//! Running something again: [`Task`] says what, and [`Schedule`] says when.

mod load;
mod memo;
mod memoize;
mod policy;
mod recur;
mod task;

pub use memo::Memo;
pub use policy::{Recurrence, Schedule};
pub(crate) use recur::again_or_fail;
pub use task::Task;
