//! A pool of resources that are opened and closed asynchronously.
//!
//! A resource is either idle or has a *place*, which it has while it is being opened, checked, used,
//! reset or closed. Callers wait in one queue, for a *turn* to take what has become free.

mod builder;
mod counts;
mod error;
mod expiry;
mod handle;
mod held;
mod pooled;
mod queue;
mod resource;
mod settings;
mod shared;
mod supply;
mod waiter;

pub use builder::PoolBuilder;
pub use counts::PoolCounts;
pub use error::PoolError;
pub use handle::Pool;
pub use pooled::Pooled;
