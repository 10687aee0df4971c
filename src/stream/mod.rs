//! Streams that have fibers behind them, and streams as effects.
//!
//! These are ordinary [`Stream`](futures_core::Stream)s of `Result`s, for use in a fiber or on any
//! executor. Each starts its work when it is first polled, and interrupts that work when it is dropped.
//!
//! ```
//! use fibrant::Runtime;
//! use fibrant::stream::{self, EffectStreamExt};
//!
//! let numbers = stream::from_producer(4, |out| async move {
//!     for n in 1..=3 {
//!         out.emit(n).await;
//!     }
//!     Ok::<_, String>(())
//! });
//! let squares = numbers.map_par(2, |n| async move { n.map(|n| n * n) });
//! assert_eq!(Runtime::new()?.block_on(squares.run_collect()), Ok(vec![1, 4, 9]));
//! # Ok::<(), std::io::Error>(())
//! ```

mod callback;
mod ext;
mod fiber_stream;
mod map_par;
mod owned;
mod producer;
mod pump;
mod switch_map;
mod timed;

pub use callback::{Feed, from_callback};
pub use ext::EffectStreamExt;
pub use fiber_stream::FiberStream;
pub use map_par::MapPar;
pub use producer::{Emitter, from_producer};
pub use switch_map::switch_map;
pub use timed::{Batched, Debounced, Throttled, TimedStreamExt};
