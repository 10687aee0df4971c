//! Running fibers on somebody else's executor.
//!
//! | To | Use |
//! |---|---|
//! | adopt fibrant in one function | `effect.await`, with no set-up |
//! | put a [`Runtime`](crate::Runtime)'s fibers on an executor | [`Builder::executor`](crate::Builder::executor) with an [`Executor`] |
//! | keep an effect and all its fibers in one task | [`single_future`] |
//!
//! The features `tokio` and `async-executor` each add a ready [`Executor`].

#[cfg(feature = "tokio-util")]
mod cancellation_token;
#[cfg(feature = "async-executor")]
mod on_async_executor;
#[cfg(feature = "tokio")]
mod on_tokio;
mod single;
pub mod stepped;

#[cfg(feature = "async-executor")]
pub use on_async_executor::AsyncExecutor;
pub use single::{SingleFuture, single_future};

pub use crate::fiber::{Executor, Job};
