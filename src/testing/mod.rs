//! Deterministic tests: a seeded scheduler, virtual time, and checkers built on them.

mod checker;
mod runtime;
mod tripwire;

pub use checker::{Checker, Counterexample};
pub use runtime::TestRuntime;
