//! Running something again: [`Task`] says what, and [`Schedule`] says when.

mod load;
mod memo;
mod memoize;
mod policy;
mod recur;
mod recurrence;
mod task;

pub use memo::Memo;
pub use policy::Schedule;
pub(crate) use recur::again_or_fail;
pub use recurrence::Recurrence;
pub use task::Task;
