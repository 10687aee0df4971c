//! Starting and polling a fiber, and the handles to it.

mod background;
mod branches;
mod children;
mod eager;
mod fiber;
mod handle;
mod join;
mod launch;
mod maker;
mod poll;
#[cfg(feature = "tower")]
mod prepared;
mod root;
mod shared;
mod single;
mod turn;

pub(crate) use background::{clean_up_later, report_anywhere};
pub(crate) use branches::{Branch, Branches};
pub use eager::fork_now;
pub use fiber::{Fiber, Interrupting};
pub use handle::{Ended, FiberHandle};
pub use launch::Launch;
pub(crate) use maker::Maker;
pub(crate) use poll::{Body, EffectBody};
#[cfg(feature = "tower")]
pub(crate) use prepared::{InPlace, Prepared};
pub(crate) use root::{BorrowedRoot, RootEffect};
pub use shared::SharedFiber;
pub(crate) use single::SingleRuntime;
