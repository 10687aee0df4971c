//! Ways for fibers, tasks and threads to share state and to wait for each other.
//!
//! Every wait is a plain future that works on any executor. All are cancel safe except
//! [`Hub::publish`], which drops its item. Waiters are served in the order in which they came, and
//! a task never waits behind a waiter of its own that it has stopped polling.

mod effects;
mod hub;
mod latch;
#[cfg(all(test, fibrant_loom))]
mod models;
mod mutex;
mod permits;
mod promise;
mod publish;
mod semaphore;
mod set_once;
mod shared_ref;
mod watch;
mod watcher;

pub use hub::{Hub, HubClosed};
pub use latch::{Latch, LatchWait};
pub use mutex::{Lock, Mutex, MutexGuard, OwnedMutexGuard};
pub use promise::{Promise, PromiseWait};
pub use publish::Publish;
pub use semaphore::{Acquire, Permit, Semaphore};
pub use shared_ref::Ref;
pub use watch::{Watch, WatchClosed};
pub use watcher::{Changed, Watcher};
