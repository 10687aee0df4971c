//! The running fiber, as the code inside it sees it.

mod current;
mod locals;

pub(crate) use current::{ColdLocal, Current, ScopeKey, Strand};
pub(crate) use locals::{Change, Key, Merge, Value};
