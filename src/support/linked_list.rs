//! A doubly linked list whose members live in a slice, so that any of them can leave in constant time.

use std::num::NonZeroU32;

/// Names one member by its place in the slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(NonZeroU32);

impl Key {
    #[inline]
    pub(super) fn new(index: usize) -> Self {
        let number = u32::try_from(index + 1).ok().and_then(NonZeroU32::new);
        Self(number.expect("a primitive has fewer than 2^32 waiters"))
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// What each member holds. Both are `None` while it is in no list.
#[derive(Clone, Copy, Default)]
pub(crate) struct Neighbours {
    pub(crate) previous: Option<Key>,
    pub(crate) next: Option<Key>,
}

/// Several lists can share one slice. The caller keeps track of which list a member is in.
#[derive(Clone, Copy, Default)]
pub(crate) struct LinkedList {
    pub(crate) front: Option<Key>,
    pub(crate) back: Option<Key>,
}

impl LinkedList {
    pub(crate) const EMPTY: Self = Self { front: None, back: None };

    #[inline]
    pub(crate) fn push_back(&mut self, members: &mut [impl AsMut<Neighbours>], key: Key) {
        members[key.index()].as_mut().previous = self.back;
        match self.back.replace(key) {
            Some(previous) => members[previous.index()].as_mut().next = Some(key),
            None => self.front = Some(key),
        }
    }

    pub(crate) fn push_front(&mut self, members: &mut [impl AsMut<Neighbours>], key: Key) {
        members[key.index()].as_mut().next = self.front;
        match self.front.replace(key) {
            Some(next) => members[next.index()].as_mut().previous = Some(key),
            None => self.back = Some(key),
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, members: &mut [impl AsMut<Neighbours>], key: Key) {
        let Neighbours { previous, next } = std::mem::take(members[key.index()].as_mut());
        match previous {
            Some(previous) => members[previous.index()].as_mut().next = next,
            None => self.front = next,
        }
        match next {
            Some(next) => members[next.index()].as_mut().previous = previous,
            None => self.back = previous,
        }
    }
}
