//! Deterministic tests: a seeded scheduler, virtual time, and checkers built on them.

mod checker;
mod interrupt_point;
mod runtime;

pub use checker::{Checker, Counterexample};
pub use runtime::TestRuntime;
