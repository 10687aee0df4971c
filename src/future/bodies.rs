//! Any number of bodies side by side, of which only those that have been woken are polled.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::cause::{Defect, Origin};
use crate::fiber::{Current, Ending, NestedBlock};
use crate::support::ready_queue::{KeyWaker, ReadyQueue};
use crate::support::site::Site;
use crate::support::unwind;

/// Unlike a `FuturesUnordered`, it gives the memory and the waker of a body that has ended to the next.
pub(super) struct Bodies<F, T> {
    slots: Vec<Slot<F, T>>,
    vacant: Vec<usize>,
    woken: ReadyQueue,
    /// The slots that this poll has yet to visit. One may be vacant by then, or be listed twice.
    due: VecDeque<usize>,
    site: Site,
}

struct Slot<F, T> {
    body: Pin<Box<Option<NestedBlock<F, T>>>>,
    tag: usize,
    key_waker: Arc<KeyWaker>,
    /// The same, ready for a context.
    waker: Waker,
}

impl<T, F: Future<Output = T>> Bodies<F, T> {
    pub(super) fn new(site: Site) -> Self {
        let (slots, vacant, woken, due) = Default::default();
        Self { slots, vacant, woken, due, site }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.slots.len() - self.vacant.len()
    }

    /// Adds a body, which is due.
    #[inline]
    pub(super) fn push(&mut self, tag: usize, body: F) {
        let key = self.vacant.pop().unwrap_or_else(|| self.add_slot());
        let slot = &mut self.slots[key];
        slot.tag = tag;
        slot.body.set(Some(NestedBlock::new(body, self.site)));
        self.due.push_back(key);
    }

    fn add_slot(&mut self) -> usize {
        let key_waker = self.woken.waker_for(self.slots.len());
        let waker = Arc::clone(&key_waker).into();
        self.slots.push(Slot { body: Box::pin(None), tag: 0, key_waker, waker });
        self.slots.len() - 1
    }

    /// Makes the bodies that have been woken due. A later wake goes to `waker`, so that bodies which keep
    /// waking themselves do not hold the thread.
    pub(super) fn take_woken(&mut self, waker: &Waker) {
        self.woken.drain_into(&mut self.due, waker);
    }

    pub(super) fn make_all_due(&mut self) {
        self.due.clear();
        self.due.extend(0..self.slots.len());
    }

    pub(super) fn stop_all(&mut self, origin: Origin, fiber: &Current) {
        for body in self.slots.iter_mut().filter_map(|slot| slot.body.as_mut().as_pin_mut()) {
            body.stop(origin, fiber);
        }
        self.make_all_due();
    }

    /// Polls the bodies that are due until one ends, and gives that with its tag.
    ///
    /// They are polled with their own wakers, unless there is one for `all`.
    #[inline]
    pub(super) fn next_ending(
        &mut self,
        fiber: &Current,
        all: Option<&Waker>,
    ) -> Option<(usize, Ending<T>)> {
        while let Some(key) = self.due.pop_front() {
            let slot = &mut self.slots[key];
            slot.key_waker.rearm();
            let Some(body) = slot.body.as_mut().as_pin_mut() else { continue };
            let cx = &mut Context::from_waker(all.unwrap_or(&slot.waker));
            let ending = match unwind::catch(|| body.poll(fiber, cx)) {
                Ok(Poll::Pending) => continue,
                Ok(Poll::Ready(ending)) => ending,
                Err(payload) => Ending::Halted(Defect::from_panic(payload, self.site).into_cause()),
            };
            self.vacant.push(key);
            slot.body.set(None);
            return Some((slot.tag, ending));
        }
        None
    }
}
