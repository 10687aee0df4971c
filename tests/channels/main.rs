//! Channels, select and the synchronisation primitives.

#[path = "../support/mod.rs"]
pub mod support;

mod allocation;
mod budget;
mod channel;
mod hub;
mod in_fibers;
mod promise;
mod select;
mod sync;
