//! The bridge to `Future`, both ways.
//!
//! A [`Block`] is a future that runs as an instruction. An [`EffectFuture`] is an effect that is
//! awaited. Inside a block it runs on a small machine of its own, in place, so `select!` and `join!`
//! treat it like any future. If it suspends, its machine lodges in the block's [`Awaits`], where the
//! block can still reach it once it has been dropped or interrupted.

mod awaits;
mod block;
mod future;
mod hoist;
mod lodging;
mod mailbox;
mod stall;

pub(crate) use awaits::Awaits;
pub(crate) use block::Block;
pub use future::EffectFuture;
pub(crate) use hoist::Hoisted;
pub(crate) use stall::Stall;
