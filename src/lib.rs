//! An effect runtime, in which cancelled work runs its async cleanup and children end with their parent.
//!
//! An [`Effect`] describes work. A [`Fiber`] runs it and is a [`Future`]. Both work on tokio, on smol
//! and on the bundled work-stealing [`Runtime`]. Wherever an effect is accepted, so is an `async fn`
//! that returns a `Result`. Code that borrows gets timeouts, concurrency and cleanup from [`future`].
//!
//! New here? Read the [guide](manual::guide), then [borrowing](manual::borrowing) and the
//! [limits](manual::limits). [Migration](manual::migration) maps the names of tokio, ZIO, Cats Effect
//! and Effect to these.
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
//! | to | see | in the [manual] |
//! |---|---|---|
//! | run an effect | [`Runtime`], [`run_main`], `.await`, [`host`] | [hosts](manual::hosts) |
//! | handle failures, panics and interruptions | [`Exit`], [`Cause`], [`Effect::catch_all`], [`Effect::sandbox`] | [guide](manual::guide#errors) |
//! | time out, retry or clean up in `&self` code | [`future`], [`Schedule::retry`] | [borrowing](manual::borrowing) |
//! | clean up | [`Effect::ensuring`], [`Effect::acquire_release`], [`Effect::scoped`], [`wait_for_cleanup`] | [interruption](manual::interruption) |
//! | do things side by side | [`fork`], [`spawn`], [`Effect::race`], [`Effect::for_each_par_n`] | [scopes](manual::scopes) |
//! | wait, retry or repeat | [`sleep`], [`interval`], [`Task`], [`Schedule`] | [time](manual::time) |
//! | wrap a callback or a blocking call | [`Effect::async_interrupt`], [`Effect::blocking`] | [guide](manual::guide#callbacks) |
//! | let fibers talk | [`channel`], [`select`], [`sync`] | [channels](manual::channels) |
//! | build a pipeline | [`stream`], [`supervisor`] | [streams](manual::streams) |
//! | pass context down | [`FiberRef`], [`service`] | [scopes](manual::scopes#fiber-refs) |
//! | serve requests | the crate `fibrant-http`, `host::FiberLayer`, [`Effect::on`] | [services](manual/services/index.html) |
//! | share connections, or batch queries | [`Pool`], [`RcMap`], [`Batcher`] | [pools](manual::pools) |
//! | test and debug | [`testing`], [`diagnostics`] | [testing](manual::testing), [debugging](manual::debugging) |
//!
//! Workflows that survive a crash are in the crate `fibrant-durable`, whose manual is `docs/durable.md`.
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
//! | `async-io` | async-io's reactor, driven by the bundled workers |
//! | `tower` | a layer that makes each request a fiber |
//! | `signal` | Ctrl-C and SIGTERM as interruption in [`run_main`] |
//! | `tracing` | spans that follow fibers, and unobserved failures as events |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod batcher;
mod cause;
pub mod channel;
mod concurrent;
pub mod diagnostics;
mod effect;
mod executor;
mod fiber;
pub mod future;
pub mod host;
#[cfg(any(doc, test))]
pub mod manual;
mod pool;
mod rc_map;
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
mod upkeep;
mod wait;

pub use batcher::Batcher;
pub use cause::{
    Cause, Defect, Exit, FiberId, ForkPoint, Interruption, InterruptionKind, Outcome, Reason,
    UnobservedFailure,
};
pub use concurrent::CancelGroup;
pub use diagnostics::Dump;
pub use effect::{AbortSignal, FiberRef, Lease, Restore, Scope};
pub use fiber::{
    Callback, Effect, EffectFuture, Ended, Fiber, FiberHandle, FiberStatus, Interrupting,
    IntoEffect, Registration, SharedFiber, fork, fork_daemon, fork_linked, spawn, wait_for_cleanup,
};
pub use pool::{Pool, PoolBuilder, PoolCounts, PoolError, Pooled};
pub use rc_map::{RcMap, RcRef};
pub use runtime::{Builder, Handle, Runtime, run_main};
pub use schedule::{Memo, Recurrence, Schedule, Task};
pub use support::either::Either;
pub use time::{
    Instant, Interval, MissedTickBehavior, Sleep, Tick, YieldNow, interval, interval_at, now,
    sleep, sleep_until, yield_now,
};
