//! Background work that many callers share, such as closing a pool's idle connections.
//!
//! Some caller always sets such work off, but the work must not belong to that caller. So it runs in no
//! span, and never on a runtime that may stop being driven while others wait for the result.
//!
//! - A [`Home`] chooses the runtime and the clock, and starts fibers there.
//! - An [`Alarm`] waits for a deadline with no fiber, so there is none for a runtime to stop.
//! - [`Surroundings`] add the caller's services and refs to a home.
//! - [`SharedWork`] is work that callers wait for, and [`Failure`] carries its failure to them.
//! - [`Fibers`] lets the owner wait for the fibers that it has started.

mod alarm;
mod failure;
mod fibers;
mod home;
mod surroundings;
mod work;

pub(crate) use alarm::{Alarm, Unarmed};
pub(crate) use failure::Failure;
pub(crate) use fibers::Fibers;
pub(crate) use home::Home;
pub(crate) use surroundings::Surroundings;
pub(crate) use work::SharedWork;
