//! A slab whose first entries need no allocation. Most scopes and sets have only a fiber or two.

use smallvec::SmallVec;

/// Values under keys that are used again, the latest first.
pub(crate) struct SmallSlab<T> {
    entries: SmallVec<[Entry<T>; 2]>,
    /// The head of the list of vacant entries, which ends with the length of `entries`.
    vacant: usize,
    len: usize,
}

enum Entry<T> {
    Occupied(T),
    Vacant { next: usize },
}

impl<T> Default for SmallSlab<T> {
    fn default() -> Self {
        Self { entries: SmallVec::new(), vacant: 0, len: 0 }
    }
}

impl<T> SmallSlab<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    /// The key that the next value gets.
    #[inline]
    pub(crate) fn vacant_key(&self) -> usize {
        self.vacant
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> usize {
        let key = self.vacant;
        match self.entries.get_mut(key) {
            Some(entry) => {
                let Entry::Vacant { next } = *entry else { unreachable!("it is on the list") };
                (*entry, self.vacant) = (Entry::Occupied(value), next);
            }
            None => {
                self.entries.push(Entry::Occupied(value));
                self.vacant += 1;
            }
        }
        self.len += 1;
        key
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: usize) -> Option<T> {
        let entry = self.entries.get_mut(key)?;
        match std::mem::replace(entry, Entry::Vacant { next: self.vacant }) {
            Entry::Occupied(value) => {
                (self.vacant, self.len) = (key, self.len - 1);
                Some(value)
            }
            vacant => {
                *entry = vacant;
                None
            }
        }
    }

    /// In the order of their keys.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        self.entries.iter().enumerate().filter_map(|(key, entry)| match entry {
            Entry::Occupied(value) => Some((key, value)),
            Entry::Vacant { .. } => None,
        })
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, value)| value)
    }
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use slab::Slab;

    use super::*;

    #[test]
    fn does_what_a_slab_does() {
        for seed in 0..50 {
            let (mut ours, mut theirs) = (SmallSlab::default(), Slab::new());
            let mut rng = fastrand::Rng::with_seed(seed);
            for value in 0..200 {
                if rng.u8(..3) == 0 {
                    assert_eq!(ours.vacant_key(), theirs.vacant_key());
                    assert_eq!(ours.insert(value), theirs.insert(value));
                } else {
                    let key = rng.usize(..6);
                    assert_eq!(ours.remove(key), theirs.try_remove(key));
                }
                assert!(ours.iter().eq(theirs.iter()));
                assert_eq!(ours.len(), theirs.len());
            }
        }
    }
}
