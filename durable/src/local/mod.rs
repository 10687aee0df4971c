//! The engine that runs inside the program, on a SQLite file or in memory.
//!
//! One writer owns the database. Everyone else queues jobs for it, and it commits all that are
//! waiting at once. Nobody hears of a change before it has been committed.
//!
//! 1. [`info`], [`clock`]: what users see of a run, and the time.
//! 2. [`database`], [`entry`]: the file, and the rows of a journal.
//! 3. [`transaction`]: every change, and what is to follow its commit.
//! 4. [`queue`]: the jobs.
//! 5. [`replay`]: the journal, as one attempt sees it.
//! 6. [`writer`]: commits, and the runs that are in progress.
//! 7. [`engine`], [`run`], [`open`]: the public side.

mod clock;
mod database;
mod engine;
mod entry;
mod info;
mod open;
mod queue;
mod replay;
mod run;
#[cfg(test)]
mod tests;
mod transaction;
mod writer;

pub use engine::Engine;
pub use info::{RunInfo, RunState, StepInfo, StepState};
pub(crate) use open::memory_parts;
pub(crate) use queue::Queue;
pub use run::Run;
pub(crate) use writer::Writer;
