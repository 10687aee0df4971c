//! Channels, select and the synchronisation primitives.

#[path = "../support/mod.rs"]
pub mod support;

mod allocation;
mod budget;
mod channel;
mod futures_traits;
mod hub;
mod in_fibers;
mod promise;
mod reserve;
mod select;
mod sync;
mod unpolled;
mod watch;
