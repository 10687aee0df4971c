//! Fibers and the machinery that runs effects in them. Each part imports only from those before it.
//!
//! 1. [`tree`]: what other threads see of a fiber, and the runtime that its tree hangs from.
//! 2. [`context`]: the running fiber, as the code inside it sees it. Interruption is here.
//! 3. [`run`]: what an effect is, and the loop that runs one.
//! 4. [`task`]: starting and polling a fiber, and the handles to it.
//! 5. [`bridge`]: futures inside effects, and effects inside futures.
//! 6. [`into_effect`] and [`fork`](mod@fork): what takes an effect and a future alike.

mod bridge;
mod context;
mod fork;
mod into_effect;
#[cfg(all(test, fibrant_loom))]
mod models;
mod run;
mod task;
mod tree;

pub use bridge::EffectFuture;
pub(crate) use bridge::{
    Borrowing, Ending, Form, Hold, MaskGuard, NestedBlock, Ruled, Rules, skipped_cleanup,
};
pub use context::wait_for_cleanup;
pub(crate) use context::{
    Current, DeadlineTimer, DropWatch, Environment, InnerScope, Limit, Mask, Witness,
};
pub use fork::{fork, fork_daemon, fork_linked, spawn};
pub use into_effect::IntoEffect;
pub use run::{Callback, Effect, Registration};
pub(crate) use run::{PendingCallback, Run, Waiting, discard};
pub(crate) use task::{
    Branch, Branches, Launch, Maker, SingleRuntime, clean_up_later, report_anywhere,
};
pub use task::{Ended, Fiber, FiberHandle, Interrupting, SharedFiber, fork_now};
#[cfg(feature = "tower")]
pub(crate) use task::{InPlace, Prepared};
pub(crate) use tree::{
    ActivitySnapshot, CleanupGuard, Host, Key, Merge, Record, Roots, RuntimeRef, RuntimeShared,
    Settings, Value, ambient_roots,
};
pub use tree::{Executor, FiberStatus, Job};
