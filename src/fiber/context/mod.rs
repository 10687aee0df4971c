//! The running fiber, as the code inside it sees it.

mod cancelling;
mod cleanup;
mod cold;
mod current;
mod deadlines;
mod interrupt;
mod link;
mod locals;
mod scope;
mod stall;
mod turn_state;
mod waiter;

pub(crate) use cancelling::{Cancelling, HostTask, Witness, note_cancellation};
pub use cleanup::wait_for_cleanup;
pub(crate) use cold::ColdLocal;
pub(crate) use current::Current;
pub(crate) use deadlines::{DeadlineTimer, Deadlines, Limit, Outer};
pub(crate) use interrupt::{Mask, Position, RelativeMask, Stop};
pub(crate) use link::{Link, LinkListener};
pub(crate) use locals::{Environment, Overrides};
pub(crate) use scope::{InnerScope, ScopeSlot};
pub(crate) use turn_state::FiberState;
pub(crate) use waiter::{DropSignal, Waiter};
