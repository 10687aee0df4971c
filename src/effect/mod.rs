//! The constructors and sequential combinators of [`Effect`](crate::Effect), and scopes.

mod abort;
mod blocking;
mod callback;
mod construct;
mod errors;
mod fiber_ref;
mod finalize;
mod fork;
mod lease;
mod mask;
mod scope;
mod sequence;

pub use abort::AbortSignal;
pub use fiber_ref::FiberRef;
pub use lease::Lease;
pub use mask::Restore;
pub use scope::Scope;
