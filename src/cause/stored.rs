//! An exit that waits for its reader in a place that does not know its type.

use std::any::Any;

use super::{AnyError, Cause, Contents, Erasable, Exit};
use crate::support::deep_drop;

/// It takes an allocation only for a value that has a size. A cause brings its own box.
pub(crate) struct StoredExit(Box<dyn Stored>);

trait Stored: Any + Send {
    fn into_cause(self: Box<Self>) -> Option<Cause<AnyError>>;
}

struct Value<A>(A);

impl<A: Send + 'static> Stored for Value<A> {
    fn into_cause(self: Box<Self>) -> Option<Cause<AnyError>> {
        // The value may own the handle of another fiber, and so on.
        deep_drop::drop_link(self as Box<dyn Send>);
        None
    }
}

impl<E: Erasable> Stored for Contents<E> {
    fn into_cause(self: Box<Self>) -> Option<Cause<AnyError>> {
        Some(Cause(self).erase())
    }
}

impl StoredExit {
    #[inline]
    pub(crate) fn new<A: Send + 'static, E: Erasable>(exit: Exit<A, E>) -> Self {
        Self(match exit {
            Ok(value) => Box::new(Value(value)),
            Err(Cause(contents)) => contents,
        })
    }

    /// The types must be those that it was made with.
    #[inline]
    pub(crate) fn into_typed<A: 'static, E: 'static>(self) -> Exit<A, E> {
        match (self.0 as Box<dyn Any>).downcast::<Value<A>>() {
            Ok(value) => Ok(value.0),
            Err(other) => Err(Cause(other.downcast().expect("a record has its fiber's type"))),
        }
    }

    /// Gives the cause, or drops the value.
    pub(crate) fn into_cause(self) -> Option<Cause<AnyError>> {
        self.0.into_cause()
    }
}
