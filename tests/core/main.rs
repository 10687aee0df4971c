//! Effects, fibers, the bridge to futures, and the bundled executor.

#![expect(clippy::unit_arg, reason = "the call is what is tested, and `()` is the effect's value")]

#[path = "../support/mod.rs"]
pub mod support;

mod bridge;
mod callbacks;
mod depth;
mod eager;
mod effects;
mod endless;
mod executor;
mod fibers;
mod interruption;
mod interruption_kinds;
mod lifecycle;
mod lost_selects;
mod panics;
mod shutdown;
mod timers;
