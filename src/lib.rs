//! An effect runtime, in which interruption always runs finalizers and children end with their parent.
//!
//! An [`Effect`] describes work. A [`Fiber`] runs it and is a [`Future`]. Both work on tokio, on smol
//! and on the bundled work-stealing [`Runtime`]. Wherever an effect is accepted, so is an `async fn`
//! that returns a `Result`.
//!
//! ```
//! use std::io;
//! use std::time::Duration;
//!
//! use fibrant::{Effect, Runtime, fork, sleep};
//!
//! async fn fetch(id: u32) -> io::Result<String> {
//!     Ok(id.to_string())
//! }
//!
//! fn page() -> Effect<String, io::Error> {
//!     Effect::new(async {
//!         let head = fork(fetch(0));
//!         let rows = Effect::for_each_par_n(1..4, 2, fetch).await?;
//!         Ok(head.join().await? + &rows.concat())
//!     })
//!     .ensuring(async {
//!         sleep(Duration::from_millis(1)).await; // also on a panic, an interruption or a drop
//!         Ok(())
//!     })
//! }
//!
//! assert_eq!(Runtime::new()?.block_on(page())?, "0123");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Where to look
//!
//! | to | see |
//! |---|---|
//! | run an effect | [`Runtime`], [`run_main`], `.await`, [`host`] |
//! | handle failures, panics and interruptions | [`Exit`], [`Cause`], [`Effect::catch_all`], [`Effect::sandbox`] |
//! | clean up | [`Effect::ensuring`], [`Effect::acquire_release`], [`Effect::scoped`], [`wait_for_cleanup`] |
//! | do things side by side | [`fork`], [`Effect::race`], [`Effect::for_each_par_n`], [`Effect::timeout`] |
//! | retry or repeat | [`Task`], [`Schedule`] |
//! | wrap a callback or a blocking call | [`Effect::async_interrupt`], [`Effect::blocking`] |
//! | let fibers talk | [`channel`], [`select`], [`sync`], [`stream`], [`supervisor`] |
//! | pass context down | [`FiberRef`], [`service`] |
//! | test and debug | [`testing`], [`diagnostics`] |
//!
//! The manual is in the package's `docs` folder, and starts at `guide.md`.
//!
//! # Features
//!
//! None is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `tokio` | fibers on the surrounding tokio runtime, and a tokio context for the bundled workers |
//! | `tokio-util` | `tokio`, and a bridge to `CancellationToken` |
//! | `async-executor` | fibers on an `async_executor::Executor` |
//! | `signal` | Ctrl-C and SIGTERM as interruption in [`run_main`] |
//! | `tracing` | spans that follow fibers, and unobserved failures as events |

mod cause;
pub mod channel;
mod concurrent;
pub mod diagnostics;
mod effect;
mod executor;
mod fiber;
pub mod future;
pub mod host;
mod pool;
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
mod tokio_context;
mod turn;
mod wait;

pub use cause::{
    Cause, Defect, Exit, FiberId, ForkPoint, Interruption, Outcome, Reason, UnobservedFailure,
};
pub use concurrent::CancelGroup;
pub use diagnostics::Dump;
pub use effect::{AbortSignal, FiberRef, Lease, Restore, Scope};
pub use fiber::{
    Callback, Effect, EffectFuture, Ended, Fiber, FiberHandle, FiberStatus, Interrupting,
    IntoEffect, Registration, SharedFiber, fork, fork_daemon, fork_linked, spawn, wait_for_cleanup,
};
pub use pool::*;
pub use runtime::{Builder, Handle, Runtime, run_main};
pub use schedule::{Memo, Recurrence, Schedule, Task};
pub use support::either::Either;
pub use time::{
    Instant, Interval, MissedTickBehavior, Sleep, Tick, YieldNow, interval, interval_at, now,
    sleep, sleep_until, yield_now,
};

/// The Rust code in the manual is compiled and run with the crate's own examples.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($(#[$only:meta])? $name:ident $path:literal)*) => {
            $($(#[$only])? #[doc = include_str!($path)] mod $name {})*
        };
    }

    pages! {
        readme "../README.md"
        #[cfg(feature = "tokio-util")]
        migration "../MIGRATION.md"
        architecture "../docs/architecture.md"
        channels "../docs/channels.md"
        debugging "../docs/debugging.md"
        guarantees "../docs/guarantees.md"
        guide "../docs/guide.md"
        #[cfg(all(feature = "tokio", feature = "tracing"))]
        hosts "../docs/hosts.md"
        interruption "../docs/interruption.md"
        performance "../docs/performance.md"
        scopes "../docs/scopes.md"
        streams "../docs/streams.md"
        testing "../docs/testing.md"
        #[cfg(feature = "tokio")]
        time "../docs/time.md"
    }
}
