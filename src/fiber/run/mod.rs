//! Effects as instructions, and the loop that runs them.

mod callback;
mod chain;
mod context;
mod deadlines;
mod effect;
mod instruction;
mod locals;
mod machine;
mod parcel;
mod regions;

pub use callback::{Callback, Registration};
pub(crate) use context::{Current, Extras, ScopeKey, Strand};
pub(crate) use effect::Repr;
pub use effect::{Effect, IntoEffect};
pub(crate) use instruction::{Instruction, Op, Step, discard};
pub(crate) use locals::{Change, Key, Merge, Value};
pub(crate) use machine::{Machine, Run};
pub(crate) use parcel::Parcel;
