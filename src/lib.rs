//! An effect runtime.

mod cause;
pub mod channel;
mod concurrent;
pub mod diagnostics;
mod effect;
mod executor;
mod fiber;
pub mod host;
mod runtime;
mod schedule;
pub mod select;
pub mod service;
pub mod stream;
pub mod supervisor;
mod support;
pub mod sync;
pub mod testing;
mod time;

pub use cause::{
    Cause, Defect, Exit, FiberId, ForkPoint, Interruption, Outcome, Reason, UnobservedFailure,
};
pub use concurrent::CancelGroup;
pub use diagnostics::Dump;
pub use effect::{AbortSignal, FiberRef, Lease, Restore, Scope};
pub use fiber::bridge::EffectFuture;
pub use fiber::life::{
    Ended, Fiber, FiberHandle, FiberStatus, Interrupting, SharedFiber, fork, fork_daemon,
};
pub use fiber::place::wait_for_cleanup;
pub use fiber::run::{Callback, Effect, IntoEffect, Registration};
pub use runtime::{Builder, Handle, Runtime, run_main};
pub use schedule::{Recurrence, Schedule, Task};
pub use support::either::Either;
pub use time::{Instant, Sleep, YieldNow, now, sleep, sleep_until, yield_now};

/// The Rust code in the manual is compiled and run with the crate's own examples.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {
            $(#[doc = include_str!($path)] mod $name {})*
        };
    }

    pages! {
        channels "../docs/channels.md"
        streams "../docs/streams.md"
    }
}
