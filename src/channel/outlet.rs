//! What a hub does with the channel of a subscriber, whose only sender it is.

use std::sync::Arc;
use std::task::Waker;

use super::Sender;
use crate::support::wait_list::Wakes;
use crate::wait::Condition;

impl<T> Sender<T> {
    pub(crate) fn notify_on_close(&self, condition: Arc<Condition>) {
        self.shared.with(|state, _| state.cold.get_or_insert_default().on_close = Some(condition));
    }

    /// Whether a send would have to wait.
    pub(crate) fn lacks_room(&self) -> bool {
        self.shared.read(|state| state.is_full() && !state.is_closed())
    }

    /// Wakes `waker` once, as soon as a send would not have to wait. That may be now.
    pub(crate) fn wake_on_room(&self, waker: Waker) {
        self.shared.with(|state, wakes| {
            if state.is_full() && !state.is_closed() {
                wakes.push(state.cold.get_or_insert_default().on_room.replace(waker));
            } else {
                wakes.push(Some(waker));
            }
        });
    }

    /// Sends what is in `item`, even if a returned item has taken the room, and says whether the
    /// channel is open. What is left in `item` is to be dropped: the item itself, or with `slides`
    /// the oldest of a full buffer.
    pub(crate) fn force_send(&self, item: &mut Option<T>, slides: bool, wakes: &mut Wakes) -> bool {
        let mut state = self.shared.lock();
        let Some(sent) = item.take_if(|_| !state.is_closed()) else { return false };
        if slides {
            *item = state.evict_if_full();
        }
        state.force_send(sent, wakes);
        true
    }
}
