//! A queue that takes one word until something waits in it.
//!
//! Most channels never use theirs. Without it, all that a send or a receive reads lies close together.

use std::ops::{Deref, DerefMut};

use super::{Queue, Status};
use crate::support::wait_list::{Key, Wakes};

/// The methods here leave it unmade. Any other that can change it makes it, and the rest take a key, so
/// they find it made.
pub(crate) struct LazyQueue<V>(Option<Box<Queue<V>>>);

impl<V: Default> LazyQueue<V> {
    pub(crate) const fn new() -> Self {
        Self(None)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.as_deref().map_or(0, Queue::len)
    }

    #[inline]
    pub(crate) fn is_quiet(&self) -> bool {
        self.0.as_deref().is_none_or(Queue::is_quiet)
    }

    pub(crate) fn waiters(&self) -> usize {
        self.0.as_deref().map_or(0, Queue::waiters)
    }

    #[inline]
    pub(crate) fn first(&self, status: Status) -> Option<Key> {
        self.0.as_ref()?.first(status)
    }

    #[inline]
    pub(crate) fn revoked_grant(&self) -> Option<Key> {
        self.0.as_ref()?.revoked_grant()
    }

    #[inline]
    pub(crate) fn next_to_serve(&mut self, wakes: &mut Wakes) -> Option<Key> {
        self.0.as_mut()?.next_to_serve(wakes)
    }

    /// The queue, unless nothing has ever waited in it.
    #[inline]
    pub(crate) fn get_mut(&mut self) -> Option<&mut Queue<V>> {
        self.0.as_deref_mut()
    }
}

impl<V> Deref for LazyQueue<V> {
    type Target = Queue<V>;

    #[inline]
    fn deref(&self) -> &Queue<V> {
        self.0.as_ref().expect("a key comes from a queue that has been made")
    }
}

impl<V: Default> DerefMut for LazyQueue<V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Queue<V> {
        #[cold]
        fn make<V: Default>() -> Box<Queue<V>> {
            Box::new(Queue::new())
        }
        self.0.get_or_insert_with(make)
    }
}
