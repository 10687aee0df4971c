//! Effects, fibers, the bridge to futures, and the bundled executor.

#[path = "../support/mod.rs"]
pub mod support;

mod bridge;
mod callbacks;
mod depth;
mod effects;
mod executor;
mod fibers;
mod interruption;
mod lifecycle;
mod panics;
mod shutdown;
mod timers;
