//! Fibers and the machinery that runs effects in them.
//!
//! - [`tree`]: what other threads see of a fiber, and the runtime that its tree hangs from.
//! - [`context`]: the running fiber, as the code inside it sees it.
//! - [`run`]: what an effect is, and the loop that runs one.
//! - [`task`]: starting and polling a fiber, and the handles to it.
//! - [`bridge`]: futures inside effects, and effects inside futures.

mod bridge;
mod context;
#[cfg(all(test, fibrant_loom))]
mod models;
mod run;
mod task;
mod tree;

pub use bridge::EffectFuture;
pub(crate) use context::{Current, Key, Merge, Value, Waiter};
pub use run::{Callback, Effect, IntoEffect, Registration};
pub(crate) use run::{Run, discard};
pub(crate) use task::{Branch, Branches, InPlace, Launch};
pub use task::{Ended, Fiber, FiberHandle, Interrupting, SharedFiber, fork, fork_daemon};
pub(crate) use tree::{
    ActivitySnapshot, Host, Nursery, Record, Roots, RuntimeRef, RuntimeShared, Settings,
    ambient_roots,
};
pub use tree::{Executor, FiberStatus, Job, wait_for_cleanup};
