//! Waiting for a condition that an `Event` announces.

use std::future::poll_fn;
use std::pin::Pin;

use event_listener::Event;

use super::turn;
use super::wait::Wait;

/// Waits until `condition` holds. Whoever makes it true must then notify every listener of `event`.
pub(crate) async fn until(event: &Event, wait: Wait, mut condition: impl FnMut() -> bool) {
    poll_fn(turn::poll_budget).await;
    while !condition() {
        let mut listener = event.listen();
        if condition() {
            return;
        }
        poll_fn(|cx| {
            let poll = Pin::new(&mut listener).poll(cx);
            if poll.is_pending() {
                turn::note_wait(wait, cx.waker());
            }
            poll
        })
        .await;
    }
}
