//! The order in which callers are served.
//!
//! A *turn* lets one caller look at the pool's books. There is a turn for each thing that a caller could
//! take there: an idle resource, the failure of one of the pool's own openings, or room to open a
//! resource if callers open their own. A failure may be gone by the time that its turn is used.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};

use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::sync::{Latch, Permit, Semaphore};

pub(super) struct Queue {
    turns: Semaphore,
    /// Callers whose turn gave them nothing that they could use. They come before the rest.
    front: Mutex<VecDeque<Arc<Latch>>>,
}

impl Queue {
    pub(super) fn new(turns: usize) -> Self {
        Self { turns: Semaphore::new(turns), front: Mutex::default() }
    }

    pub(super) fn add_turn(&self) {
        let first = self.front.lock().pop_front();
        match first {
            Some(first) => first.count_down(),
            None => self.turns.add_permits(1),
        }
    }

    /// Gives every waiter a turn at once. `size` is that of the pool.
    pub(super) fn release_all(&self, size: usize) {
        self.turns.add_permits((usize::MAX / 2).saturating_sub(size));
    }

    /// Takes a turn that no caller is waiting for. Says whether there was one.
    pub(super) fn try_take_turn(&self) -> bool {
        self.turns.try_acquire(1).map(Permit::forget).is_some()
    }

    pub(super) async fn take_turn(&self, site: Site) {
        self.turns.acquire_at(1, site).await.forget();
    }

    /// Keeps the next turn for a caller that has just had one.
    pub(super) fn go_to_front(&self) -> Front<'_> {
        let called = Arc::new(Latch::new(1));
        self.front.lock().push_back(Arc::clone(&called));
        Front { queue: self, called: Some(called) }
    }
}

/// A caller's place at the front of the queue.
pub(super) struct Front<'a> {
    queue: &'a Queue,
    /// `None` once the turn that this announces has been used.
    called: Option<Arc<Latch>>,
}

impl Front<'_> {
    pub(super) async fn take_turn(mut self, site: Site) {
        let called = self.called.as_ref().expect("it is used once").wait();
        // It queues as well, as there may be a turn to spare already.
        if let Either::Left(_) = select(called, pin!(self.queue.take_turn(site))).await {
            self.called = None;
        }
    }
}

impl Drop for Front<'_> {
    fn drop(&mut self) {
        let Some(called) = &self.called else { return };
        let mut front = self.queue.front.lock();
        let position = front.iter().position(|other| Arc::ptr_eq(other, called));
        let was_called = position.and_then(|position| front.remove(position)).is_none();
        drop(front);
        if was_called {
            self.queue.add_turn();
        }
    }
}
