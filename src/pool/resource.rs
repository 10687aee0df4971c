//! An open resource, and what the pool remembers about it.

use std::time::Duration;

use crate::time::{Instant, now};
use crate::upkeep::Surroundings;

pub(super) struct Resource<R> {
    pub(super) value: R,
    /// Where it was opened. It may come back on any thread, with no runtime or services around.
    pub(super) opener: Surroundings,
    pub(super) end_of_life: Option<Instant>,
    /// When it must be closed if it is still idle.
    pub(super) expires_at: Option<Instant>,
}

impl<R> Resource<R> {
    /// Call it in the fiber that has opened `value`.
    pub(super) fn new(value: R, max_lifetime: Option<Duration>) -> Self {
        let end_of_life = max_lifetime.and_then(|lifetime| now().checked_add(lifetime));
        Self { value, opener: Surroundings::here(), end_of_life, expires_at: end_of_life }
    }

    pub(super) fn begin_idling(&mut self, timeout: Option<Duration>) {
        let timed_out = timeout.and_then(|timeout| self.opener.home.now().checked_add(timeout));
        self.expires_at = timed_out.into_iter().chain(self.end_of_life).min();
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= self.opener.home.now())
    }
}
