//! Running plain futures and closures. Nothing here knows of effects.
//!
//! A task is an `async-task` cell. Waking it sends it to a [`Pool`] of workers, or to an [`Inbox`] that
//! someone else empties. A future on another executor needs no cell, and at most a [`Relay`].

mod absence;
mod blocking;
mod idle;
mod inbox;
#[cfg(all(test, fibrant_loom))]
mod models;
mod order;
mod patrol;
mod pool;
mod reactor;
mod relay;
mod search;
mod slot_wait;
mod standby;
mod task;
mod threads;
mod worker;

pub(crate) use blocking::{BlockingPool, Submitted};
pub(crate) use inbox::Inbox;
pub(crate) use pool::{Pool, PoolId};
pub(crate) use reactor::Reactor;
pub(crate) use relay::Relay;
pub(crate) use standby::Standby;
pub(crate) use task::{Route, Runnable, TaskCell};
pub(crate) use threads::{ThreadOptions, Threads};
pub(crate) use worker::current_pool;
