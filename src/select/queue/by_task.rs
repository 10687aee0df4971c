//! The entries of one queue, grouped by task. Every operation takes constant time.

use std::collections::HashMap;
use std::hash::BuildHasherDefault;

use slab::Slab;

use super::TaskId;
use crate::support::wait_list::Key;
use crate::support::word_hash::WordHasher;

/// The two lists of a task.
#[derive(Clone, Copy)]
pub(super) enum List {
    /// In the order of their latest polls.
    Waiting,
    /// In the order of their grants.
    Granted,
}

#[derive(Default)]
pub(super) struct ByTask {
    group_of: HashMap<TaskId, usize, BuildHasherDefault<WordHasher>>,
    groups: Slab<Group>,
    /// By the index of each key.
    members: Vec<Option<Member>>,
}

struct Group {
    task: TaskId,
    size: u32,
    first: [Option<Key>; 2],
    last: [Option<Key>; 2],
}

#[derive(Clone, Copy)]
struct Member {
    group: usize,
    list: List,
    previous: Option<Key>,
    next: Option<Key>,
}

impl ByTask {
    /// Puts `key` at the end of one of `task`'s lists, wherever it was before.
    pub(super) fn put(&mut self, key: Key, task: TaskId, list: List) {
        if let Some(member) = self.member(key) {
            if self.groups[member.group].task == task {
                self.unlink(member);
                return self.link(key, member.group, list);
            }
            self.remove(key);
        }
        let empty = Group { task, size: 0, first: [None; 2], last: [None; 2] };
        let group = *self.group_of.entry(task).or_insert_with(|| self.groups.insert(empty));
        self.groups[group].size += 1;
        if self.members.len() <= key.index() {
            self.members.resize(key.index() + 1, None);
        }
        self.link(key, group, list);
    }

    pub(super) fn remove(&mut self, key: Key) {
        let Some(member) = self.members.get_mut(key.index()).and_then(Option::take) else { return };
        let group = &mut self.groups[member.group];
        group.size -= 1;
        if group.size == 0 {
            self.group_of.remove(&self.groups.remove(member.group).task);
        } else {
            self.unlink(member);
        }
    }

    pub(super) fn has_grant(&self, task: TaskId) -> bool {
        let group = self.group_of.get(&task);
        group.is_some_and(|&group| self.groups[group].first[List::Granted as usize].is_some())
    }

    /// Whether the task of `key` has other entries.
    pub(super) fn has_siblings(&self, key: Key) -> bool {
        self.group(key).is_some_and(|group| group.size > 1)
    }

    /// The oldest grant in the task of `key`.
    pub(super) fn oldest_grant(&self, key: Key) -> Option<Key> {
        self.group(key)?.first[List::Granted as usize]
    }

    /// The waiting entries in the task of `key`, from the one that was polled last.
    pub(super) fn latest_waiting(&self, key: Key) -> impl Iterator<Item = Key> {
        let last = self.group(key).and_then(|group| group.last[List::Waiting as usize]);
        std::iter::successors(last, |&key| self.member(key)?.previous)
    }

    fn member(&self, key: Key) -> Option<Member> {
        *self.members.get(key.index())?
    }

    fn group(&self, key: Key) -> Option<&Group> {
        Some(&self.groups[self.member(key)?.group])
    }

    fn neighbour(&mut self, key: Key) -> &mut Member {
        self.members[key.index()].as_mut().expect("links lead only to members")
    }

    fn link(&mut self, key: Key, group: usize, list: List) {
        let previous = self.groups[group].last[list as usize].replace(key);
        self.members[key.index()] = Some(Member { group, list, previous, next: None });
        match previous {
            Some(previous) => self.neighbour(previous).next = Some(key),
            None => self.groups[group].first[list as usize] = Some(key),
        }
    }

    fn unlink(&mut self, Member { group, list, previous, next }: Member) {
        match previous {
            Some(previous) => self.neighbour(previous).next = next,
            None => self.groups[group].first[list as usize] = next,
        }
        match next {
            Some(next) => self.neighbour(next).previous = previous,
            None => self.groups[group].last[list as usize] = previous,
        }
    }
}
