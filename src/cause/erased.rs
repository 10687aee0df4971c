//! Carrying typed errors across places that do not know their type.

use std::any::Any;
use std::fmt::Debug;

use super::{Cause, Reason};

pub(crate) trait Erasable: Any + Debug + Send {}

impl<E: Any + Debug + Send> Erasable for E {}

pub(crate) type AnyError = Box<dyn Erasable>;

impl<E> Cause<E> {
    pub(crate) fn erase(self) -> Cause<AnyError>
    where
        E: Erasable,
    {
        self.map(|error| Box::new(error) as AnyError)
    }
}

impl Cause<AnyError> {
    /// Gives their type back to the errors that are `E`s, and the others to `misfit`.
    pub(crate) fn retype<E: Any>(
        self,
        mut misfit: impl FnMut(AnyError) -> Option<Reason<E>>,
    ) -> Option<Cause<E>> {
        self.filter_map(|error| {
            if !(&*error as &dyn Any).is::<E>() {
                return misfit(error);
            }
            (error as Box<dyn Any>).downcast().ok().map(|error| Reason::Fail(*error))
        })
    }
}
