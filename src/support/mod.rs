//! Small tools that every floor uses. Nothing here knows of effects, fibers or executors.

pub(crate) mod deep_drop;
pub(crate) mod either;
pub(crate) mod linked_list;
#[cfg(all(test, fibrant_loom))]
pub(crate) mod modelling;
pub(crate) mod overwrite;
pub(crate) mod random;
pub(crate) mod ready_queue;
pub(crate) mod shard;
pub(crate) mod shim;
pub(crate) mod site;
pub(crate) mod small_slab;
pub(crate) mod span;
pub(crate) mod spares;
pub(crate) mod unwind;
pub(crate) mod wait_list;
pub(crate) mod waker_id;
