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
use crate::turn;

/// Unlike a `FuturesUnordered`, it gives the memory and the waker of a body that has ended to the next.
pub(super) struct Bodies<F, T> {
    slots: Vec<Slot<F, T>>,
    vacant: Vec<usize>,
    woken: ReadyQueue,
    /// The bodies to poll, each at most once.
    due: VecDeque<usize>,
    /// Whether a body has used up tokio's budget in this poll.
    is_exhausted: bool,
    /// Counts the polls of bodies from before that point.
    chances: u64,
    site: Site,
}

struct Slot<F, T> {
    body: Pin<Box<Option<NestedBlock<F, T>>>>,
    tag: usize,
    is_due: bool,
    /// The set's `chances` when this last had one.
    last_chance: u64,
    key_waker: Arc<KeyWaker>,
    /// The same, ready for a context.
    waker: Waker,
}

impl<F, T> Slot<F, T> {
    /// The waker of a vacant slot is rearmed when the next body is polled.
    #[inline]
    fn make_due(&mut self, key: usize, due: &mut VecDeque<usize>) {
        if self.body.is_some() && !std::mem::replace(&mut self.is_due, true) {
            due.push_back(key);
        }
    }
}

impl<T, F: Future<Output = T>> Bodies<F, T> {
    pub(super) fn new(site: Site) -> Self {
        let (slots, vacant, woken, due, is_exhausted, chances) = Default::default();
        Self { slots, vacant, woken, due, is_exhausted, chances, site }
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
        slot.make_due(key, &mut self.due);
    }

    fn add_slot(&mut self) -> usize {
        let key_waker = self.woken.waker_for(self.slots.len());
        let waker = Arc::clone(&key_waker).into();
        self.slots.push(Slot {
            body: Box::pin(None),
            tag: 0,
            is_due: false,
            last_chance: 0,
            key_waker,
            waker,
        });
        self.slots.len() - 1
    }

    /// Makes the bodies that have been woken due. A later wake goes to `waker`, so that bodies which keep
    /// waking themselves do not hold the thread.
    pub(super) fn take_woken(&mut self, waker: &Waker) {
        self.woken.drain(waker, |key| self.slots[key].make_due(key, &mut self.due));
        if std::mem::take(&mut self.is_exhausted) {
            // Those that have waited longest for budget go first, or a busy one would starve them.
            self.due.make_contiguous().sort_by_key(|key| self.slots[*key].last_chance);
        }
    }

    pub(super) fn make_all_due(&mut self) {
        for (key, slot) in self.slots.iter_mut().enumerate() {
            slot.make_due(key, &mut self.due);
        }
    }

    pub(super) fn stop_all(&mut self, origin: Origin, fiber: &Current) {
        for body in self.slots.iter_mut().filter_map(|slot| slot.body.as_mut().as_pin_mut()) {
            body.stop(origin, fiber);
        }
        self.make_all_due();
    }

    /// Polls the bodies that are due until one ends, and gives that with its tag.
    ///
    /// They are polled with their own wakers, unless there is a `shared` one.
    #[inline]
    pub(super) fn next_ending(
        &mut self,
        fiber: &Current,
        shared: Option<&Waker>,
    ) -> Option<(usize, Ending<T>)> {
        while let Some(key) = self.due.pop_front() {
            let slot = &mut self.slots[key];
            slot.is_due = false;
            slot.key_waker.rearm();
            let body = slot.body.as_mut().as_pin_mut().expect("only a body is due");
            let cx = &mut Context::from_waker(shared.unwrap_or(&slot.waker));
            // Each gets some of the fiber's budget, whatever those before it have left.
            let _reserve = turn::reserve();
            let ending = match unwind::catch(|| body.poll(fiber, cx)) {
                Ok(Poll::Pending) if self.is_exhausted => continue,
                Ok(Poll::Pending) => {
                    self.chances += 1;
                    slot.last_chance = self.chances;
                    self.is_exhausted = !turn::has_host_budget_left();
                    continue;
                }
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
