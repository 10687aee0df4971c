//! A fiber from its fork to its exit.
//!
//! A fiber is two allocations. Its task cell holds the work, and only the thread that polls it touches
//! that. Its [`Record`] holds what others may see or ask: handles, the scope it belongs to and dumps.
//!
//! No thread holds a record's lock and a [`Nursery`]'s at once, and neither is held over a wake, a
//! destructor or any other user code.

mod activity;
mod branches;
mod fiber;
mod fork;
mod handle;
#[cfg(all(test, fibrant_loom))]
mod models;
mod nursery;
mod record;
mod shared;
mod task;

pub use activity::FiberStatus;
pub(crate) use activity::Glimpse;
pub(crate) use branches::{Branch, Branches};
pub use fiber::{Fiber, Interrupting};
pub use fork::{Launch, fork, fork_daemon};
pub use handle::{Ended, FiberHandle};
pub(crate) use nursery::Nursery;
pub(crate) use record::Record;
pub use shared::SharedFiber;
pub(crate) use task::{Body, EffectBody};
