//! The tests of the command `fibrant-durable`, which they run as a user would.

mod against_trip;
mod files;
mod listing;
mod support;
#[path = "../../examples/trip.rs"]
mod trip;
