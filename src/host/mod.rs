//! Running fibers on somebody else's executor, or in somebody else's server.
//!
//! | To | Use |
//! |---|---|
//! | adopt fibrant in one function | `effect.await`, with no set-up |
//! | put a [`Runtime`](crate::Runtime)'s fibers on an executor | [`Builder::executor`](crate::Builder::executor) with an [`Executor`] |
//! | keep an effect and all its fibers in one task | [`single_future`] |
//! | let code that is not `Send` clean up after a drop | `local`, with the feature `tokio`, or [`local_with`] |
//! | make each request of a tower service a fiber | `FiberLayer`, with the feature `tower` |
//! | make each connection of a server a fiber | [`serve`] and [`graceful`] |
//! | run fibers in an order that can be replayed, as durable workflows do | [`stepped`] |
//!
//! The features `tokio` and `async-executor` each add a ready [`Executor`].

#[cfg(feature = "tokio-util")]
mod cancellation_token;
#[cfg(feature = "tower")]
mod layer;
mod local;
#[cfg(feature = "async-executor")]
mod on_async_executor;
#[cfg(feature = "tokio")]
mod on_tokio;
mod serve;
mod single;
pub mod stepped;

#[cfg(feature = "tower")]
pub use layer::{Fallback, FiberLayer, FiberService, ResponseFuture};
#[cfg(feature = "tokio")]
pub use local::local;
pub use local::local_with;
#[cfg(feature = "async-executor")]
pub use on_async_executor::AsyncExecutor;
pub use serve::{graceful, serve};
pub use single::{SingleFuture, single_future};

#[doc(hidden)]
pub use crate::fiber::fork_now;
pub use crate::fiber::{Executor, Job};
