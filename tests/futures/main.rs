//! Effects among the futures of other crates, and futures that borrow.

#[path = "../support/mod.rs"]
pub mod support;

mod borrowed_cleanup;
mod borrowing;
mod budgets;
mod costs;
mod drops;
mod guards;
mod joins;
mod loops;
mod many_bodies;
mod more_forms;
mod moves;
mod parts;
mod retries;
mod sendable;
mod wrappers;
