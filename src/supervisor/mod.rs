//! Looking after fibers: a [`FiberSet`] collects their exits, a [`Supervisor`] restarts them, and an
//! [`Actor`] is one with an inbox.

mod actor;
mod ask;
mod restart;
mod set;

pub use actor::Actor;
pub use ask::{AskError, Reply};
pub use restart::Supervisor;
pub use set::FiberSet;
