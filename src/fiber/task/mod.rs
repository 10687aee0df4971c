//! Starting and polling a fiber, and the handles to it.

mod branches;
mod fiber;
mod handle;
mod in_place;
mod launch;
mod poll;
mod shared;

pub(crate) use branches::{Branch, Branches};
pub use fiber::{Fiber, Interrupting};
pub use handle::{Ended, FiberHandle};
pub(crate) use in_place::InPlace;
pub use launch::{Launch, fork, fork_daemon};
pub(crate) use poll::{Body, EffectBody};
pub use shared::SharedFiber;
