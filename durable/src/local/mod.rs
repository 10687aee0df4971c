//! The engine that runs inside the program, on a SQLite file or in memory, and its clients.
//!
//! One writer owns the database. Everyone else queues jobs for it, and it commits all that are
//! waiting at once. Nobody hears of a change before it has been committed.
//!
//! 1. [`clock`], [`database`]: the time, and the file.
//! 2. [`entry`], [`timeline`]: the rows of a journal, for a replay and for people.
//! 3. [`mailbox`]: what the writer and one attempt leave for each other.
//! 4. [`transaction`]: every change, and what is to follow its commit.
//! 5. [`queue`], [`jobs`]: the writer's jobs.
//! 6. [`starts`], [`replay`]: the journal, as one attempt sees it.
//! 7. [`writer`]: commits, and the runs that are in progress.
//! 8. [`visitor`], [`access`]: the way to a file from another process, and one face for both ways.
//! 9. [`run`], [`engine`], [`client`], [`open`]: the public side.

mod access;
mod client;
mod clock;
mod database;
mod engine;
mod entry;
mod jobs;
mod mailbox;
mod open;
mod queue;
mod replay;
mod run;
mod starts;
#[cfg(test)]
mod tests;
mod timeline;
mod transaction;
mod visitor;
mod writer;

pub use client::Client;
pub use engine::Engine;
pub(crate) use open::memory_parts;
pub use run::Run;
pub(crate) use writer::Writer;
