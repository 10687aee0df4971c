//! The entries of one queue, by task. Every operation takes constant time on average.
//!
//! It is a hash table whose buckets are linked lists of entries. A task's entries share a bucket, and keep
//! their order in it. There are more buckets than entries, so few have another task's too.

use std::iter::successors;

use super::TaskId;
use crate::support::linked_list::{Key, LinkedList, Neighbours};

/// The two lists of a bucket.
#[derive(Clone, Copy)]
pub(super) enum List {
    /// In the order of their latest polls.
    Waiting,
    /// In the order of their grants.
    Granted,
}

#[derive(Default)]
pub(super) struct ByTask {
    /// A power of two of them.
    buckets: Vec<[LinkedList; 2]>,
    /// By the index of each key.
    members: Vec<Member>,
}

#[derive(Clone, Copy, Default)]
struct Member {
    task: TaskId,
    /// `None` unless it is in the table.
    list: Option<List>,
    neighbours: Neighbours,
}

impl AsMut<Neighbours> for Member {
    #[inline]
    fn as_mut(&mut self) -> &mut Neighbours {
        &mut self.neighbours
    }
}

impl ByTask {
    /// Puts `key` at the end of one of `task`'s lists, wherever it was before.
    pub(super) fn put(&mut self, key: Key, task: TaskId, list: List) {
        if self.members.len() <= key.index() {
            self.grow(key);
        }
        self.remove(key);
        self.append(key, task, list);
    }

    #[inline]
    pub(super) fn remove(&mut self, key: Key) {
        let Some(member) = self.members.get_mut(key.index()) else { return };
        let Some(list) = member.list.take() else { return };
        let task = member.task;
        let bucket = self.bucket_of(task);
        self.buckets[bucket][list as usize].remove(&mut self.members, key);
    }

    pub(super) fn has_grant(&self, task: TaskId) -> bool {
        self.keys(task, List::Granted).next().is_some()
    }

    /// Whether the task of `key` has other entries.
    #[inline]
    pub(super) fn has_siblings(&self, key: Key) -> bool {
        self.task_of(key).is_some_and(|task| {
            self.keys(task, List::Waiting).any(|other| other != key)
                || self.keys(task, List::Granted).any(|other| other != key)
        })
    }

    /// The oldest grant in the task of `key`.
    #[inline]
    pub(super) fn oldest_grant(&self, key: Key) -> Option<Key> {
        self.keys(self.task_of(key)?, List::Granted).next()
    }

    /// The waiting entries in the task of `key`, from the one that was polled last.
    pub(super) fn latest_waiting(&self, key: Key) -> impl Iterator<Item = Key> {
        let task = self.task_of(key);
        let last = task.and_then(|task| self.ends(task, List::Waiting).back);
        successors(last, |key| self.members[key.index()].neighbours.previous)
            .filter(move |key| Some(self.members[key.index()].task) == task)
    }

    #[inline]
    fn task_of(&self, key: Key) -> Option<TaskId> {
        let member = self.members.get(key.index())?;
        member.list.map(|_| member.task)
    }

    #[inline]
    fn keys(&self, task: TaskId, list: List) -> impl Iterator<Item = Key> {
        self.chain(self.ends(task, list)).filter(move |key| self.members[key.index()].task == task)
    }

    #[inline]
    fn chain(&self, ends: LinkedList) -> impl Iterator<Item = Key> {
        successors(ends.front, |key| self.members[key.index()].neighbours.next)
    }

    #[inline]
    fn ends(&self, task: TaskId, list: List) -> LinkedList {
        self.buckets
            .get(self.bucket_of(task))
            .map_or_else(LinkedList::default, |ends| ends[list as usize])
    }

    #[inline]
    fn bucket_of(&self, task: TaskId) -> usize {
        task.hash() & self.buckets.len().wrapping_sub(1)
    }

    #[inline]
    fn append(&mut self, key: Key, task: TaskId, list: List) {
        let bucket = self.bucket_of(task);
        self.members[key.index()] = Member { task, list: Some(list), ..Member::default() };
        self.buckets[bucket][list as usize].push_back(&mut self.members, key);
    }

    /// Makes room for `key`. Each list is put back in its order, so each task's keeps its own.
    #[cold]
    fn grow(&mut self, key: Key) {
        let keys: Vec<_> =
            self.buckets.iter().flatten().flat_map(|ends| self.chain(*ends)).collect();
        let capacity = (key.index() + 1).next_power_of_two().max(4);
        self.members.resize(capacity, Member::default());
        self.buckets = vec![Default::default(); 2 * capacity];
        for key in keys {
            let Member { task, list, .. } = self.members[key.index()];
            self.append(key, task, list.expect("a key in a list knows which"));
        }
    }
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use super::*;
    use crate::support::wait_list::WaitList;

    #[test]
    fn agrees_with_a_plain_list_while_it_grows_and_tasks_share_buckets() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut table, mut source) = (ByTask::default(), WaitList::<()>::new());
        let (mut keys, mut expected) = (Vec::new(), Vec::<(Key, TaskId, bool)>::new());
        let tasks: Vec<_> = (0..30).map(|_| TaskId(rng.u64(..))).collect();
        for step in 0..5000 {
            if step % 100 == 0 {
                keys.push(source.insert(None));
            }
            let (key, task) = (keys[rng.usize(..keys.len())], tasks[rng.usize(..tasks.len())]);
            expected.retain(|(other, ..)| *other != key);
            if rng.u8(..4) == 0 {
                table.remove(key);
                continue;
            }
            let is_granted = rng.bool();
            table.put(key, task, if is_granted { List::Granted } else { List::Waiting });
            expected.push((key, task, is_granted));

            let own = |granted| {
                let entries =
                    expected.iter().filter(move |entry| (entry.1, entry.2) == (task, granted));
                entries.map(|(key, ..)| *key)
            };
            assert_eq!(table.oldest_grant(key), own(true).next());
            assert_eq!(table.has_grant(task), own(true).next().is_some());
            assert_eq!(table.has_siblings(key), own(true).chain(own(false)).count() > 1);
            assert!(table.latest_waiting(key).eq(own(false).rev()));
        }
    }
}
