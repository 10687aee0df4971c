//! Sending in two steps, for a hub: first wait for room in many channels, then send to them all.

use std::task::Waker;

use super::Sender;
use super::state::State;
use crate::support::wait_list::Key;

impl<T> Sender<T> {
    /// Whether a send would end at once. If not, `watcher` is set, and `waker` hears of a change.
    pub(crate) fn watch_for_room(&self, watcher: &mut Option<Key>, waker: Option<&Waker>) -> bool {
        self.shared.with(|state, wakes| {
            if let Some(key) = watcher.take() {
                state.cancel_receiver(key, wakes);
            }
            let has_room = !state.is_full() || state.is_closed();
            if !has_room {
                *watcher = waker.map(|waker| state.add_watcher(waker));
            }
            has_room
        })
    }

    pub(crate) fn wake_watchers(&self) {
        self.shared.with(State::wake_watchers);
    }

    /// Sends even if a returned item has taken the room. It fails only if the channel is closed.
    pub(crate) fn force_send(&self, item: T) -> bool {
        self.shared.with(|state, wakes| state.force_send(item, wakes)).is_none()
    }
}
