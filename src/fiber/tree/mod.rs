//! What other threads see of a fiber, and the runtime that its tree hangs from.
//!
//! A fiber is two allocations. Its task holds the work, and only the thread that polls it touches
//! that. Its [`Record`] holds what others may see or ask: handles, the scope it belongs to and dumps.
//! An exit that somebody may read waits there too.
//!
//! No thread holds a record's lock and a [`Nursery`]'s at once, and neither is held over a wake, a
//! destructor or any other user code.

mod activity;
pub(super) mod ambient;
mod change;
mod cleanup;
mod descendants;
mod exit;
pub(super) mod flags;
mod host_link;
mod job;
mod nursery;
mod record;
mod report;
mod runtime;

pub(crate) use activity::ActivitySnapshot;
pub use activity::FiberStatus;
pub(crate) use ambient::roots as ambient_roots;
pub(crate) use change::{Change, Key, Merge, Value};
pub(crate) use cleanup::{Caller, Cleaners, CleanupGuard, CleanupWait, Cleanups};
pub(crate) use exit::ErasedExit;
pub(super) use host_link::HostLink;
pub(super) use job::{BoxedTask, HostedFiber, JobHost, Source};
pub use job::{Executor, Job};
pub(crate) use nursery::Nursery;
pub(crate) use record::{Joiner, Record};
pub(crate) use runtime::{Host, Placement, Roots, RuntimeRef, RuntimeShared, Settings};
