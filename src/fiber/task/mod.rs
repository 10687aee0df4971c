//! Starting and polling a fiber, and the handles to it.

mod background;
mod branches;
mod fiber;
mod handle;
mod join;
mod launch;
mod poll;
mod root;
mod shared;
mod single;
mod turn;

pub(crate) use background::{clean_up_later, report_anywhere};
pub(crate) use branches::{Branch, Branches};
pub use fiber::{Fiber, Interrupting};
pub use handle::{Ended, FiberHandle};
pub use launch::Launch;
pub(crate) use poll::{Body, EffectBody};
pub(crate) use root::{BorrowedRoot, RootEffect};
pub use shared::SharedFiber;
pub(crate) use single::SingleRuntime;
