//! Effects as instructions, and the loop that runs them.

mod callback;
mod chain;
mod effect;
mod finalizer;
mod instruction;
mod machine;
mod revocation;
mod scope;

pub(crate) use callback::PendingCallback;
pub use callback::{Callback, Registration};
pub use effect::Effect;
pub(crate) use effect::{OwnedOp, Repr};
pub(crate) use instruction::{Instruction, Op, Sink, Step, Waiting, discard};
pub(crate) use machine::{Machine, Run};
pub(crate) use revocation::Revocation;
