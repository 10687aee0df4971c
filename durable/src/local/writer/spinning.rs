//! Noticing workflow code that never waits, and so holds its thread for good.
//!
//! The workflow's clock stands still between two events, so a loop that waits for `now` to move is one.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fibrant::Instant;

use crate::local::transaction::Key;
use crate::lock::lock;

pub(super) const LONGEST_POLL: Duration = Duration::from_secs(2);

/// The attempts that are being polled, of which each thread has at most one.
#[derive(Clone, Default)]
pub(super) struct Polls(Arc<Mutex<Vec<(Key, Seen)>>>);

/// What the writer knows of a poll. It reads the clock, so that the attempts need not.
enum Seen {
    Never,
    Since(Instant),
    Reported,
}

impl Polls {
    pub(super) async fn watch<F: Future>(&self, key: Key, attempt: F) -> F::Output {
        struct Polling<'a>(&'a Polls, Key);
        impl Drop for Polling<'_> {
            fn drop(&mut self) {
                lock(&self.0.0).retain(|(key, _)| *key != self.1);
            }
        }
        let mut attempt = pin!(attempt);
        poll_fn(|cx| {
            lock(&self.0).push((key, Seen::Never));
            let _polling = Polling(self, key);
            attempt.as_mut().poll(cx)
        })
        .await
    }

    /// The runs whose present poll has become too long since the last call.
    pub(super) fn take_overdue(&self, now: Instant) -> Vec<Key> {
        let mut overdue = Vec::new();
        for (key, seen) in lock(&self.0).iter_mut() {
            match seen {
                Seen::Never => *seen = Seen::Since(now),
                Seen::Since(since) if now - *since >= LONGEST_POLL => {
                    *seen = Seen::Reported;
                    overdue.push(*key);
                }
                Seen::Since(_) | Seen::Reported => {}
            }
        }
        overdue
    }
}
