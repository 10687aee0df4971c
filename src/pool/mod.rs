//! A pool of resources that are opened and closed asynchronously.
//!
//! A resource is either idle or has a *place*, which it has while it is being opened, checked, used,
//! reset or closed. Each place holds one permit of a semaphore, which gives the limit and the fair queue.

mod builder;
mod counts;
mod error;
mod expiry;
mod handle;
mod held;
mod pooled;
mod resource;
mod settings;
mod shared;

pub use builder::PoolBuilder;
pub use counts::PoolCounts;
pub use error::PoolError;
pub use handle::Pool;
pub use pooled::Pooled;
