//! The writes to refs that a fiber leaves for its joiner.

use std::any::{Any, TypeId};
use std::sync::Arc;

pub(crate) type Value = Arc<dyn Any + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    Ref(u64),
    Service(TypeId),
    /// Marks the releases of the scope at this address, and the fibers that they fork.
    Releasing(usize),
}

/// How a ref combines a joined child's value with its parent's. `None` is the initial value.
pub(crate) trait Merge: Send + Sync {
    fn merge(&self, parent: Option<Value>, at_fork: Option<Value>, child: Value) -> Value;
}

/// A ref that a fiber has set.
pub(crate) struct Change {
    pub(crate) key: Key,
    pub(crate) at_fork: Option<Value>,
    pub(crate) value: Value,
    pub(crate) rule: Arc<dyn Merge>,
}
