//! Effects as instructions, and the loop that runs them.

mod callback;
mod chain;
mod deadlines;
mod effect;
mod instruction;
mod machine;
mod regions;

pub use callback::{Callback, Registration};
pub(crate) use effect::Repr;
pub use effect::{Effect, IntoEffect};
pub(crate) use instruction::{Instruction, Op, Step, discard};
pub(crate) use machine::{Machine, Run};
