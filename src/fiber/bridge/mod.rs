//! The bridge to `Future`, both ways.
//!
//! A *block* is a future that a fiber runs: an instruction ([`Block`]), or the body of a borrowing
//! future ([`NestedBlock`]). An [`EffectFuture`] is an effect that a block awaits. It runs in place, on
//! a machine of its own, so whatever wraps it treats it as any future.
//!
//! An effect that has to wait gets an *entry*, shared by its future and the block that polled it last.
//! The block needs that to know when it may be dropped, and to finish what the future leaves behind.
//!
//! | an entry is | who polls it | it becomes | when |
//! |---|---|---|---|
//! | awaited | its future | awaited, in another block | its future is polled there |
//! | | | adopted | it is woken, its block is stopping, and the block's future does not poll it |
//! | | | orphaned | its future is dropped |
//! | | | loose | its block ends with a value or an error |
//! | adopted | its block | awaited | its future is polled |
//! | | | orphaned | its future is dropped |
//! | | | ended | its effect ends; the exit waits for the future |
//! | orphaned | its block, which ends after it | gone | its effect ends |
//! | loose | nobody | awaited | its future is polled: in a block, or else in a new root fiber |
//! | | | orphaned | its future is dropped: in the running block, or else in a new root fiber |
//!
//! A join has nothing to clean up and is in no queue. So it gets no machine and no entry until its fiber
//! is asked to stop, or it is polled with a waker that a request to stop might not reach.
//!
//! A [`Hold`] is an entry with no machine. It stands for work that only the block's future can reach,
//! such as borrowed cleanup. Where an effect would be adopted, a hold is let go.
//!
//! The states of a block are in `state.rs`, and `driver.rs` takes it through them.

mod awaited;
mod awaits;
mod block;
mod borrowing;
mod driver;
mod dropped_effect;
mod due;
mod entry;
mod future;
mod halt;
mod hold;
mod nested;
mod registry;
mod rules;
mod state;
mod trampoline;

pub(crate) use block::Block;
pub(crate) use borrowing::{Borrowing, Form};
pub use future::EffectFuture;
pub(crate) use hold::{Hold, MaskGuard};
pub(crate) use nested::{Ending, NestedBlock, skipped_cleanup};
pub(crate) use rules::{Ruled, Rules};
