//! The running fiber, as the code inside it sees it.

mod cancelling;
mod cleanup;
mod cold;
mod current;
mod deadlines;
mod level;
mod link;
mod locals;
mod mask;
mod scope;
mod stall;
mod stop;

pub(crate) use cancelling::{Cancelling, HostTask, Witness, note_cancellation};
pub use cleanup::wait_for_cleanup;
pub(crate) use cold::ColdLocal;
pub(crate) use current::{BlockSlot, Current, FiberState};
pub(crate) use deadlines::{DeadlineTimer, Deadlines, Limit, Outer};
pub(crate) use level::{Level, LevelGuard, WakerMark};
pub(crate) use link::{Link, LinkListener};
pub(crate) use locals::{Environment, Overrides};
pub(crate) use mask::{Mask, Position, RelativeMask};
pub(crate) use scope::{InnerScope, ScopeSlot};
use stop::{DropFlag, Request};
pub(crate) use stop::{DropWatch, Dropped, LateStarts, Requests, StopToken};
