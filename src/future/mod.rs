//! Timeouts, concurrency and async cleanup for code that borrows.
//!
//! These are plain futures that run in place. They need neither `'static` nor `Send`, and are `Send`
//! when their parts are. They work in a fiber, in a tokio task and under any `block_on`.
//!
//! ```
//! use std::time::Duration;
//! use fibrant::{Effect, Runtime, future, sleep};
//!
//! async fn price(id: &str) -> Result<usize, String> {
//!     sleep(Duration::from_millis(1)).await;
//!     Ok(id.len())
//! }
//!
//! async fn total(ids: &[String], log: &mut Vec<&'static str>) -> Result<usize, String> {
//!     let prices = future::for_each_n(ids, 8, |id| price(id));
//!     let prices = future::ensuring(prices, async { log.push("closed") });
//!     let prices = future::timeout(Duration::from_secs(60), prices).await.ok_or("too slow")??;
//!     Ok(prices.iter().sum())
//! }
//!
//! // One owning effect at the edge protects all the borrowing code below it.
//! let request = Effect::new(async { total(&["tea".into(), "cake".into()], &mut Vec::new()).await });
//! assert_eq!(Runtime::new()?.block_on(request), Ok(7));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # What is protected
//!
//! Cleanup in [`ensuring`], [`try_ensuring`] and [`Settled::finally`] cannot be interrupted. It runs after
//! a value, an error, a panic, an interruption and a stop by any combinator of this crate. It also runs
//! when an [`Effect`](crate::Effect) or a [`host::local_with`](crate::host::local_with) around it is dropped.
//!
//! It cannot run if other code drops the borrowing future itself, as `tokio::select!` does to a loser,
//! since what it borrows may be gone by then. Each such drop is reported to
//! [`Builder::on_unobserved`](crate::Builder::on_unobserved). A future that is dropped before its first
//! poll has not started, and has nothing to clean up.
//!
//! # Panics and interruptions
//!
//! If a body panics or its fiber is interrupted, the cleanup runs and the `.await` never returns,
//! as with [an awaited effect](crate::Effect#awaiting). In a fiber, the async block that awaits it
//! is dropped there, and its effect ends with the cause. Outside one, the panic goes on.

// Each signature names the future and the output as type parameters. With `F::IntoFuture` in a return
// type, rustc cannot prove `Send` for a block that awaits an effect whose error is `&'static str`.

mod all;
mod bodies;
mod checkpoint;
mod cleanup;
mod for_each;
mod for_each_concurrent;
mod mask;
mod named;
mod pair;
mod race;
mod timeout;
mod zip;

pub use all::all;
pub(crate) use checkpoint::{checkpoint, pending_stop};
pub use cleanup::{Settled, ensuring, settle, try_ensuring};
pub use for_each::for_each_n;
pub use for_each_concurrent::for_each_concurrent;
pub use mask::{interrupted, uninterruptible};
pub(crate) use named::named;
pub use race::{race, race_first};
pub use timeout::{timeout, timeout_at, until};
pub use zip::zip;
