//! The queue of a channel, a lock or a semaphore: waiters that are each given something.
//!
//! What comes free is *granted* to the first waiter at once, so that nobody overtakes it before it
//! runs. It *collects* the grant at its next poll. Two kinds of waiter never do:
//!
//! - A *revoked* one is in an effect that has been dropped. Nobody is told when that happens, so
//!   the queue looks before it serves an entry, and takers look at the grants ahead of them.
//! - An *unpolled* one has been left by its task, which runs on. The task's other waiters find that
//!   out: see [`unpolled`].
//!
//! Both are *dismissed*: the primitive takes back their grant, as if they had been dropped. If one
//! is polled again after all, it joins the back of the queue.
//!
//! | status | becomes |
//! |---|---|
//! | `Queued` | `Granted`; `Out`, when dismissed or when a peer has done all its work |
//! | `Granted` | `Out`, when dismissed |
//! | `Watching` | `Out`, when there is something to look at |
//! | `Out` | `Queued` or `Watching`, by its own poll |
//!
//! A queue lives under its primitive's lock. Only an entry's future removes it, from any status.

mod by_task;
mod lazy;
mod owner;
#[cfg(all(test, fibrant_loom))]
mod revocation;
mod unpolled;

use std::ops::{Index, IndexMut};
use std::task::Waker;

use by_task::{ByTask, List};
pub(crate) use lazy::LazyQueue;
pub(crate) use owner::Owner;
pub(crate) use unpolled::Check;
use unpolled::Inquiry;

pub(crate) use crate::turn::TaskId;
#[cfg(all(test, fibrant_loom))]
pub(crate) use revocation::Revocation;

use crate::support::wait_list::{Key, WaitList, Wakes};

/// How many of the oldest grants a taker looks at for revoked ones. Looking at all of them would
/// make a burst of grants quadratic. A later one comes into view as those ahead are collected.
const REVOCATION_WINDOW: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Queued,
    Granted,
    /// It holds no place and is granted nothing. It is woken, and then looks for itself.
    Watching,
    Out,
}

/// The statuses that have a list, by its number.
const LISTED: [Status; 3] = [Status::Queued, Status::Granted, Status::Watching];

#[derive(Default)]
struct Entry<V> {
    value: V,
    owner: Owner,
    /// The queue's `clock` at its grant, or before that at its latest poll.
    stamp: u64,
    inquiry: Option<Inquiry>,
    /// How often an entry that it inquired about has turned out to be polled.
    answers: u8,
}

pub(crate) struct Queue<V> {
    list: WaitList<Entry<V>, 3>,
    clock: u64,
    /// Whether any entry has been one that can be revoked. Until then, no grant needs a look.
    may_have_revoked: bool,
    /// Until it is set, each entry is the [lone wait](Owner::claim_lone_wait) of its fiber, so no two
    /// have the same task.
    may_have_siblings: bool,
    /// Built when a grant first has company that may be a sibling, which most queues never see.
    by_task: Option<Box<ByTask>>,
}

impl<V: Default> Queue<V> {
    pub(crate) const fn new() -> Self {
        Self {
            list: WaitList::new(),
            clock: 0,
            may_have_revoked: false,
            may_have_siblings: false,
            by_task: None,
        }
    }

    /// The number of entries, whatever their status.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    /// Whether every entry is `Out`.
    #[inline]
    pub(crate) fn is_quiet(&self) -> bool {
        self.len() == 0 || LISTED.into_iter().all(|status| self.first(status).is_none())
    }

    /// The number of entries that are not revoked.
    pub(crate) fn waiters(&self) -> usize {
        self.list.values().filter(|entry| !entry.owner.is_revoked()).count()
    }

    #[inline]
    pub(crate) fn status(&self, key: Key) -> Status {
        self.list.queue_of(key).map_or(Status::Out, |queue| LISTED[usize::from(queue)])
    }

    /// The entry that has had `status` for the longest.
    #[inline]
    pub(crate) fn first(&self, status: Status) -> Option<Key> {
        self.list.front(status as u8)
    }

    /// The next entry with the same status.
    #[inline]
    pub(crate) fn behind(&self, key: Key) -> Option<Key> {
        self.list.behind(key)
    }

    /// The next entry to serve. Revoked ones ahead of it are dismissed.
    #[inline]
    pub(crate) fn next_to_serve(&mut self, wakes: &mut Wakes) -> Option<Key> {
        loop {
            let key = self.first(Status::Queued)?;
            if !self.is_revoked(key) {
                return Some(key);
            }
            self.dismiss(key, wakes);
        }
    }

    #[inline]
    pub(crate) fn is_revoked(&self, key: Key) -> bool {
        self.list[key].owner.is_revoked()
    }

    /// The oldest grant that the primitive must take back because its entry is revoked.
    #[inline]
    pub(crate) fn revoked_grant(&self) -> Option<Key> {
        std::iter::successors(
            self.first(Status::Granted).filter(|_| self.may_have_revoked),
            |&key| self.behind(key),
        )
        .take(REVOCATION_WINDOW)
        .find(|&key| self.is_revoked(key))
    }

    /// Whether a grant to `task` has yet to be collected.
    pub(crate) fn has_grant(&mut self, task: TaskId) -> bool {
        let Some(oldest) = self.first(Status::Granted) else { return false };
        // Only the groups can say which entry is that task's.
        self.may_have_siblings = true;
        self.group_by_task();
        match &self.by_task {
            Some(by_task) => by_task.has_grant(task),
            None => self.list[oldest].owner.task == task,
        }
    }

    /// Adds an entry for the running code.
    #[inline(always)]
    pub(crate) fn push(&mut self, status: Status, value: V, waker: &Waker) -> Key {
        let key = self.list.insert(Some(waker.clone()));
        let owner = &mut self.list[key].owner;
        owner.renew(waker);
        self.may_have_siblings = self.may_have_siblings || !owner.claim_lone_wait();
        self.begin(key, status, value)
    }

    /// Adds an entry for a wait that was kept elsewhere until now.
    #[inline]
    pub(crate) fn push_for(
        &mut self,
        owner: Owner,
        status: Status,
        value: V,
        waker: Option<Waker>,
    ) -> Key {
        let key = self.list.insert(waker);
        self.list[key].owner = owner;
        self.may_have_siblings = true;
        self.begin(key, status, value)
    }

    #[inline(always)]
    fn begin(&mut self, key: Key, status: Status, value: V) -> Key {
        let entry = &mut self.list[key];
        (entry.value, entry.inquiry, entry.answers) = (value, None, 0);
        self.may_have_revoked |= entry.owner.is_revocable();
        self.enter(key, status);
        key
    }

    /// Puts an entry last among those with `status`, which is not `Out`.
    #[inline]
    pub(crate) fn enter(&mut self, key: Key, status: Status) {
        self.list.move_to_back(key, status as u8);
        self.clock += 1;
        let entry = &mut self.list[key];
        entry.stamp = self.clock;
        entry.widen_inquiry(self.clock);
        if let Some(by_task) = &mut self.by_task {
            by_task.put(key, entry.owner.task, list_for(status));
        }
    }

    /// Lets a queued entry go before all the others.
    pub(crate) fn move_to_front(&mut self, key: Key) {
        self.list.move_to_front(key, Status::Queued as u8);
    }

    /// Records a poll that is not revoked. The future may have moved since the last.
    pub(crate) fn refresh(&mut self, key: Key, waker: &Waker, wakes: &mut Wakes) {
        self.list.set_waker(key, waker, wakes);
        let status = self.status(key);
        let entry = &mut self.list[key];
        let before = entry.owner.task;
        entry.owner.renew(waker);
        self.may_have_revoked |= entry.owner.is_revocable();
        if before != entry.owner.task {
            entry.inquiry = None;
            self.may_have_siblings = true;
        } else if status == Status::Granted {
            // Grants keep their order.
            return;
        }
        self.clock += 1;
        entry.stamp = self.clock;
        if status != Status::Out
            && let Some(by_task) = &mut self.by_task
        {
            by_task.put(key, entry.owner.task, list_for(status));
        }
    }

    /// Records a poll by revoked code. The caller then takes back any grant.
    ///
    /// The entry is dismissed only when its turn comes. That wakes it, so a future that is shared
    /// with code that still wants it is polled again then.
    pub(crate) fn revoke(&mut self, key: Key) {
        self.list[key].owner.watch.note_revoked_poll();
        self.may_have_revoked = true;
    }

    /// Says that the primitive has set something aside for this entry, and wakes it.
    #[inline]
    pub(crate) fn grant(&mut self, key: Key, wakes: &mut Wakes) {
        self.enter(key, Status::Granted);
        self.list[key].answers = 0;
        self.group_by_task();
        if self.by_task.as_ref().is_some_and(|by_task| by_task.has_siblings(key)) {
            // This wake happens after the lock is released. A sibling that looks before then needs
            // a waker of its own to give the entry a fair chance.
            self.list.wake_and_keep_waker(key, wakes);
            self.alert_siblings(key, wakes);
        } else {
            self.list.wake(key, wakes);
        }
    }

    /// Makes an entry `Out`, and wakes it.
    #[inline]
    pub(crate) fn dismiss(&mut self, key: Key, wakes: &mut Wakes) -> &mut V {
        self.ungroup(key);
        &mut self.list.serve(key, wakes).value
    }

    /// Makes an entry `Out` without waking it.
    pub(crate) fn dequeue(&mut self, key: Key) {
        self.ungroup(key);
        self.list.dequeue(key);
    }

    #[inline(never)]
    pub(crate) fn dismiss_all(&mut self, status: Status, wakes: &mut Wakes) {
        while let Some(key) = self.first(status) {
            self.dismiss(key, wakes);
        }
    }

    /// Wakes the queued entries, and leaves them in place.
    pub(crate) fn wake_queued(&mut self, wakes: &mut Wakes) {
        self.list.nudge_all(Status::Queued as u8, wakes);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, key: Key, wakes: &mut Wakes) -> V {
        self.ungroup(key);
        let entry = self.list.remove(key, wakes);
        entry.owner.release_lone_wait();
        entry.owner.clear();
        std::mem::take(&mut entry.value)
    }

    #[inline]
    fn ungroup(&mut self, key: Key) {
        if let Some(by_task) = &mut self.by_task {
            by_task.remove(key);
        }
    }

    /// After this, `by_task` is missing only if no entry has a sibling.
    #[inline]
    fn group_by_task(&mut self) {
        if self.may_have_siblings && self.by_task.is_none() && self.len() > 1 {
            self.build_groups();
        }
    }

    #[cold]
    fn build_groups(&mut self) {
        let mut by_task = Box::<ByTask>::default();
        let with = |status| std::iter::successors(self.first(status), |&key| self.behind(key));
        let mut keys: Vec<_> = LISTED.into_iter().flat_map(with).collect();
        keys.sort_unstable_by_key(|&key| self.list[key].stamp);
        for key in keys {
            by_task.put(key, self.list[key].owner.task, list_for(self.status(key)));
        }
        self.by_task = Some(by_task);
    }
}

fn list_for(status: Status) -> List {
    if status == Status::Granted { List::Granted } else { List::Waiting }
}

impl<V> Index<Key> for Queue<V> {
    type Output = V;

    #[inline]
    fn index(&self, key: Key) -> &V {
        &self.list[key].value
    }
}

impl<V> IndexMut<Key> for Queue<V> {
    #[inline]
    fn index_mut(&mut self, key: Key) -> &mut V {
        &mut self.list[key].value
    }
}
