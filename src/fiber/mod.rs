//! Fibers and the machinery that runs effects in them.
//!
//! - [`run`]: what an effect is, and the loop that runs one.
//! - [`bridge`]: futures inside effects, and effects inside futures.
//! - [`life`]: a fiber from its fork to its exit, and the handles to it.
//! - [`place`]: the runtime that a fiber lives in, whichever executor and clock that has.

pub(crate) mod bridge;
pub(crate) mod life;
pub(crate) mod place;
pub(crate) mod run;
