//! Where a fiber lives: the one seam between fibers and their executor, clock and blocking pool.

mod ambient;
mod cleanup;
mod env;
mod in_place;
mod job;

pub use cleanup::wait_for_cleanup;
pub(crate) use cleanup::{Cleanups, Ticket};
pub(crate) use env::{Env, Home, Host, Roots, Settings};
pub(crate) use in_place::InPlace;
pub use job::{Executor, Job};

pub(crate) use ambient::roots as ambient_roots;
