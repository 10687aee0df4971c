//! `Pool`, `RcMap` and `Batcher`.

#[path = "../support/mod.rs"]
pub mod support;

mod batcher;
mod cancelled;
mod checked;
mod closing;
mod database;
mod lending;
mod lifetimes;
mod min_idle;
mod own_openings;
#[cfg(feature = "tokio")]
mod plain_tasks;
mod rc_map;
#[cfg(feature = "tokio")]
mod upkeep;
