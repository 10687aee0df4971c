//! The typed name of a workflow.

use std::fmt::{self, Debug};
use std::marker::PhantomData;

/// The name and version of a workflow that takes `I`, and gives `O` or fails with `E`.
///
/// A run keeps the version that it began under. To change what a workflow does while runs are in
/// flight, [add](crate::Workflows::add) the new code under a higher version, beside the old.
///
/// ```
/// use fibrant_durable::Workflow;
///
/// const REFUND: Workflow<u64, (), String> = Workflow::new("refund", 1);
/// assert_eq!((REFUND.name(), REFUND.version()), ("refund", 1));
/// ```
pub struct Workflow<I, O, E> {
    name: &'static str,
    version: u32,
    types: PhantomData<fn(I) -> Result<O, E>>,
}

impl<I, O, E> Workflow<I, O, E> {
    /// Names a workflow. On Restate the name is that of a service, so it must start with a letter,
    /// and hold only letters, digits, `.`, `_` and `-`.
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self { name, version, types: PhantomData }
    }

    /// The name.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// The version.
    pub const fn version(&self) -> u32 {
        self.version
    }
}

impl<I, O, E> Clone for Workflow<I, O, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<I, O, E> Copy for Workflow<I, O, E> {}

impl<I, O, E> Debug for Workflow<I, O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workflow")
            .field("name", &self.name)
            .field("version", &self.version)
            .finish()
    }
}
