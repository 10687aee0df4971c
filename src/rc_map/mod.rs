//! One shared resource for each key, closed when its last user has left.
//!
//! A key has an entry from before its value is opened until after that has been closed. So there is
//! never a second value for the key: a caller that finds an entry closing waits for it to go.

mod entry;
mod handle;
mod shared;

pub use handle::{RcMap, RcRef};
