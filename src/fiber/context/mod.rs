//! The running fiber, as the code inside it sees it.

mod current;
mod locals;
mod waiter;

pub(crate) use current::{ColdLocal, Current, ScopeKey, Strand};
pub(crate) use locals::{Change, Key, Merge, Value};
pub(crate) use waiter::Waiter;
