//! An exit on its way between two places that agree on its type, through code that does not know it.

use std::any::Any;
use std::fmt::Debug;

use crate::cause::{AnyError, Cause, Exit};

/// An `Option<Exit<A, E>>`, which is usually on the native stack, or an [`UntypedExit`].
pub(crate) trait ErasedExit: Any + Send {
    /// Moves the contents, if there are any, to the heap.
    fn boxed(&mut self) -> Option<Box<dyn ErasedExit>>;

    /// Whether it holds a defect or an interruption.
    fn is_abnormal(&self) -> bool;

    /// Takes the cause out, or drops the value.
    fn take_cause(&mut self) -> Option<Cause<AnyError>>;
}

/// A defect or interruption raised where the expected type is not known. It fits any.
pub(crate) type UntypedExit = Option<Exit<NoValue>>;

/// The value type of an [`UntypedExit`], which no effect has.
pub(crate) enum NoValue {}

impl<A: Send + 'static, E: Debug + Send + 'static> ErasedExit for Option<Exit<A, E>> {
    fn boxed(&mut self) -> Option<Box<dyn ErasedExit>> {
        self.take().map(|exit| Box::new(Some(exit)) as Box<dyn ErasedExit>)
    }

    fn is_abnormal(&self) -> bool {
        matches!(self, Some(Err(cause)) if !cause.is_failures_only())
    }

    fn take_cause(&mut self) -> Option<Cause<AnyError>> {
        self.take()?.err().map(Cause::erase)
    }
}

impl dyn ErasedExit {
    pub(crate) fn untyped(cause: Cause) -> UntypedExit {
        Some(Err(cause))
    }

    #[inline]
    pub(crate) fn typed<A: 'static, E: 'static>(&mut self) -> Option<&mut Option<Exit<A, E>>> {
        (self as &mut dyn Any).downcast_mut()
    }

    #[inline]
    pub(crate) fn open<A: 'static, E: 'static>(&mut self) -> Exit<A, E> {
        match self.typed().and_then(Option::take) {
            Some(exit) => exit,
            None => Err(self.open_untyped().widen()),
        }
    }

    #[cold]
    fn open_untyped(&mut self) -> Cause {
        let untyped: UntypedExit = self.typed().and_then(Option::take);
        let Err(cause) = untyped.expect("a frame was handed an exit of another type");
        cause
    }
}
