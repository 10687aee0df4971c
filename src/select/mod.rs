//! Waiting for the first of several things, and doing only that one.
//!
//! `tokio::select!` drops the losing futures at whatever `.await` they have reached. A [`select`]
//! decides first, so a branch that loses has consumed nothing and sent nothing. Its branches are
//! [`Source`]s:
//!
//! | source | output |
//! |---|---|
//! | [`rx.recv()`](crate::channel::Receiver::recv), or the receiver itself | `Option<T>` |
//! | [`tx.send(item)`](crate::channel::Sender::send) | `Result<(), SendError<T>>` |
//! | [`tx.reserve()`](crate::channel::Sender::reserve) | `Result<Slot<T>, SendError<()>>` |
//! | [`tx.closed()`](crate::channel::Sender::closed) | `()` |
//! | [`watcher.changed()`](crate::sync::Watcher::changed), or the watcher itself | `Option<T>` |
//! | [`sleep(duration)`](crate::sleep) | `()` |
//! | [`interval.tick()`](crate::Interval::tick), or the interval itself | `Instant` |
//! | [`latch.wait()`](crate::sync::Latch::wait) | `()` |
//! | [`promise.wait()`](crate::sync::Promise::wait), or a [`Fiber`](crate::Fiber) | `Exit<A, E>` |
//! | a [`FiberSet`](crate::supervisor::FiberSet) | `Option<Exit<A, E>>` |
//! | a tuple of sources | [`Either`](crate::Either), [`OneOf3`] and so on |
//! | [`any_of(sources)`](any_of) | the winner's position and output |
//! | `&mut source`, `Box<dyn Source>`, `Option<source>` | that of the source |

mod attempt;
mod caller;
mod claim;
mod combinators;
mod condition;
mod fiber;
mod future;
#[cfg(all(test, fibrant_loom))]
mod models;
pub(crate) mod queue;
mod sleep;
mod source;
mod tuple;

pub use attempt::Attempt;
pub(crate) use caller::Caller;
pub(crate) use claim::{Claim, Pairing};
pub use combinators::{AnyOf, Filter, Map, Race, any_of};
pub(crate) use condition::condition_future;
pub use future::{Select, select, select_any};
pub use source::{Filterable, Source};
pub use tuple::{OneOf3, OneOf4, OneOf5, OneOf6};
