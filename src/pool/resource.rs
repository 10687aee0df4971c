//! An open resource, and what the pool remembers about it.

use std::time::Duration;

use super::settings::Settings;
use crate::time::{Instant, now};
use crate::upkeep::Surroundings;

pub(super) struct Resource<R> {
    pub(super) value: R,
    /// Where it was opened. It may come back on any thread, with no runtime or services around.
    pub(super) opener: Surroundings,
    /// If the pool has opened it and has not lent it yet, how many callers had come by then.
    pub(super) opened_for: u64,
    end_of_life: Option<Instant>,
    /// When it will have been idle for too long.
    idle_until: Option<Instant>,
}

impl<R> Resource<R> {
    /// Call it in the fiber that has opened `value`.
    pub(super) fn new(value: R, settings: &Settings<R>) -> Self {
        let end_of_life = settings.draw_lifetime().and_then(|lifetime| now().checked_add(lifetime));
        Self { value, opener: Surroundings::here(), opened_for: 0, end_of_life, idle_until: None }
    }

    pub(super) fn begin_idling(&mut self, timeout: Option<Duration>) {
        self.idle_until = timeout.and_then(|timeout| self.opener.home.now().checked_add(timeout));
    }

    /// When it must be closed. Idleness counts only if it `is_spare`: idle, and beyond `min_idle`.
    pub(super) fn expiry(&self, is_spare: bool) -> Option<Instant> {
        self.idle_until.filter(|_| is_spare).into_iter().chain(self.end_of_life).min()
    }

    pub(super) fn has_expired(&self, is_spare: bool) -> bool {
        self.expiry(is_spare).is_some_and(|expiry| expiry <= self.opener.home.now())
    }
}
