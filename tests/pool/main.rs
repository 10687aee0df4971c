//! `Pool`: lending, cancelled holders, lifetimes and closing.

#[path = "../support/mod.rs"]
pub mod support;

mod cancelled;
mod checked;
mod closing;
mod database;
mod lending;
mod lifetimes;
#[cfg(feature = "tokio")]
mod plain_tasks;
#[cfg(feature = "tokio")]
mod upkeep;
