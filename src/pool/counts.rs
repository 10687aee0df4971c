//! What a pool is doing, in numbers.

/// The counts of a [`Pool`](crate::Pool) at one moment.
///
/// `idle + in_use + changing` is never more than `size`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolCounts {
    /// The most resources that the pool may have.
    pub size: usize,
    /// Resources that are open and ready to be lent.
    pub idle: usize,
    /// Resources that are on loan.
    pub in_use: usize,
    /// Resources that are being opened, checked, reset or closed.
    pub changing: usize,
    /// Calls of [`get`](crate::Pool::get) that wait for their turn.
    pub waiting: usize,
}
