//! The flags of a [`Record`](super::Record).

pub(super) const INTERRUPTED: u16 = 1;
/// The exit is final, and the finalizers and children have ended.
pub(super) const DONE: u16 = 1 << 1;
/// The runtime wants to hear of every point at which the fiber could be interrupted.
pub(super) const PROBED: u16 = 1 << 2;
/// The deadlock detector wants the next turn audited.
pub(super) const AUDIT: u16 = 1 << 3;
/// The fiber has left writes to refs for its joiner.
pub(super) const CHANGES: u16 = 1 << 4;
/// Nobody will read the exit. Implies `RELEASED`.
pub(super) const DETACHED: u16 = 1 << 5;
/// Nothing keeps the fiber in its scope once it is done. Whoever sets the second of this and `DONE`
/// takes it out.
pub(super) const RELEASED: u16 = 1 << 6;
/// The effect that the fiber works for has been dropped. `INTERRUPTED` is set, or will be soon.
pub(super) const REVOKED: u16 = 1 << 7;
/// The fiber holds the guard of a cleanup until it ends.
pub(super) const IN_CLEANUP: u16 = 1 << 8;
/// Something has been forked into one of its inner scopes.
pub(super) const HAD_SCOPES: u16 = 1 << 9;

// The rest say what kind of fiber it is, and are given when it is made.

/// The fiber is polled by whoever awaits it.
pub(crate) const IN_PLACE: u16 = 1 << 10;
/// A combinator awaits the fiber, so the end of its parent leaves it alone.
pub(crate) const BRANCH: u16 = 1 << 11;
/// The fiber's waits must be able to see `REVOKED` while they are parked.
pub(crate) const REVOCABLE: u16 = 1 << 12;
/// The fiber is revoked when its parent is. Implies `REVOCABLE`.
pub(crate) const REVOKED_WITH_PARENT: u16 = 1 << 13;
/// The fiber works for a finalizer, so a shutdown leaves it its whole grace. It may be set later.
pub(crate) const FINALIZING: u16 = 1 << 14;
/// The fiber never has a handle that could read its exit.
pub(crate) const UNJOINED: u16 = DETACHED | RELEASED;
