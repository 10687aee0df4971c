//! Workflows that survive a crash.
//!
//! A workflow is an ordinary [`Effect`](fibrant::Effect), with forks, races, timeouts, retries, channels
//! and finalizers. It does its I/O in [steps](Durable::step), whose results are journaled. After a crash
//! it is replayed to where it was, and goes on. Cancelling it interrupts it, and its finalizers are the
//! compensation.
//!
//! ```
//! use fibrant::{Effect, Runtime};
//! use fibrant_durable::{Durable, Workflow, Workflows};
//!
//! const ORDER: Workflow<u32, String, String> = Workflow::new("order", 1);
//!
//! async fn order(durable: Durable, item: u32) -> Result<String, String> {
//!     let stock = durable.step("reserve", async move { Ok(format!("item {item}")) });
//!     let receipt = durable.step("charge", async { Ok::<_, String>(4711) });
//!     let (stock, receipt) = stock.zip_par(receipt).await?;
//!     let address: String = durable.signal::<_, String>("address").await?;
//!     Ok(format!("{stock} goes to {address}, with receipt {receipt}"))
//! }
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("orders.db");
//! let runtime = Runtime::new()?;
//! let engine = Workflows::new().add(ORDER, order).open(path, runtime.handle())?;
//! let exit = runtime.block_on(async move {
//!     let run = engine.start(ORDER, "order-1", 7).await?;
//!     run.signal("address", "Oslo").await?;
//!     run.result().await
//! })?;
//! assert_eq!(exit, Ok("item 7 goes to Oslo, with receipt 4711".to_owned()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Code outside steps runs again at each replay, so it must do the same each time. The manual,
//! `docs/durable.md` in fibrant's repository, has the rules and the guarantees.
//! `docs/durable-operations.md` is about limits, shutdown, backups and mending runs, and about
//! [`Client`], which reaches a file from another process.
//!
//! | journals in | by | for |
//! |---|---|---|
//! | one SQLite file | [`Workflows::open`] | one process, with no server |
//! | memory | [`Workflows::in_memory`], [`testing::Checker`] | tests, on virtual time |
//! | a Restate server | `restate::Endpoint`, with the feature `restate` | more than one machine |

mod driver;
mod error;
mod info;
mod journal;
pub mod limits;
mod local;
mod lock;
mod payload;
#[cfg(feature = "restate")]
pub mod restate;
pub mod testing;
mod trace;
mod workflow;
mod workflows;

pub use driver::{Durable, idempotency_key};
pub use error::{Error, ErrorKind};
pub use info::{Activity, ActivityKind, RunFilter, RunInfo, RunState, StepInfo, StepState};
pub use local::{Client, Engine, Run};
pub use workflow::Workflow;
pub use workflows::Workflows;

/// The Rust code in the manual is compiled and run with the crate's own examples.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../docs/durable.md")]
    mod workflows {}
    #[doc = include_str!("../../docs/durable-operations.md")]
    mod operations {}
}
