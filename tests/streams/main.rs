//! Streams, fiber sets, supervisors and actors.

#[path = "../support/mod.rs"]
pub mod support;

mod actor;
mod callback;
mod fiber_set;
mod harness;
mod interruptions;
mod makers;
mod map_par;
mod pipelines;
mod producer;
mod run;
mod supervisor;
mod switch_map;
