//! Scopes, resources, races, timeouts, retries, and what a fiber carries with it.

#[path = "../support/mod.rs"]
pub mod support;

mod blocking;
mod cleanup;
mod depth;
mod groups;
mod layers;
mod linked;
mod masks;
mod memory;
mod parallel;
mod parts;
mod races;
mod refs;
mod resources;
mod schedules;
mod scopes;
mod tasks;
mod timeouts;
