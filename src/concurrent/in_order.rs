//! Putting values that arrive in any order into one vector, in place.
//!
//! The vector is as long as the number of values so far. A place in it whose own value has not arrived
//! is a *gap*, and holds an *occupant*: a value whose own place lies past the end. There are no more
//! gaps than running branches, so all else that is kept here is bounded by the limit on those.

use std::collections::VecDeque;

use smallvec::SmallVec;

/// Room for this many values is taken without waiting to see whether they come.
const SMALL: usize = 1024;
/// The ratio between one capacity and the next, on the way to a known length.
const STRIDE: usize = 16;

pub(crate) struct InOrder<T> {
    values: Vec<T>,
    expected: usize,
    /// Each gap, in order, with its occupant's index. Those that have been filled are swept in batches.
    gaps: SmallVec<[(usize, Option<usize>); 2]>,
    filled: usize,
    /// For each index from the end of `values` on, the gap in which its value is stored.
    moved_to: VecDeque<Option<usize>>,
}

impl<T> Default for InOrder<T> {
    fn default() -> Self {
        let (values, gaps, moved_to) = Default::default();
        Self { values, expected: 0, gaps, filled: 0, moved_to }
    }
}

impl<T> InOrder<T> {
    /// Says how many values will probably come.
    pub(crate) fn expect(&mut self, count: usize) {
        self.expected = count;
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    /// Each index may be given once.
    pub(crate) fn insert(&mut self, index: usize, value: T) {
        let end = self.values.len();
        if end == self.values.capacity() {
            self.grow();
        }
        self.values.push(value);
        let mut at_end = index;
        if index < end {
            self.values.swap(index, end);
            at_end = self.fill(index);
        }
        let stored_in = self.moved_to.pop_front().flatten();
        if at_end == end {
            return;
        }
        match stored_in {
            Some(gap) => {
                self.values.swap(gap, end);
                *self.occupant_of(gap) = Some(at_end);
            }
            None => self.gaps.push((end, Some(at_end))),
        }
        let offset = at_end - self.values.len();
        self.moved_to.resize(self.moved_to.len().max(offset + 1), None);
        self.moved_to[offset] = stored_in.or(Some(end));
    }

    /// The value that was inserted for `index`.
    pub(crate) fn get_mut(&mut self, index: usize) -> &mut T {
        let stored_in = index.checked_sub(self.values.len()).and_then(|past| self.moved_to[past]);
        &mut self.values[stored_in.unwrap_or(index)]
    }

    /// The values, which are in order if no index is missing.
    pub(crate) fn take(&mut self) -> Vec<T> {
        self.values.shrink_to_fit();
        std::mem::take(&mut self.values)
    }

    fn occupant_of(&mut self, gap: usize) -> &mut Option<usize> {
        let position = self.gaps.partition_point(|(earlier, _)| *earlier < gap);
        &mut self.gaps[position].1
    }

    /// Forgets `gap`, and gives the index of its occupant.
    fn fill(&mut self, gap: usize) -> usize {
        let occupant = self.occupant_of(gap).take().expect("an index is inserted once");
        self.filled += 1;
        if 2 * self.filled > self.gaps.len() {
            self.gaps.retain(|(_, occupant)| occupant.is_some());
            self.filled = 0;
        }
        occupant
    }

    /// Grows to a known length exactly, and in few strides, as the work may be stopped long before.
    #[cold]
    fn grow(&mut self) {
        let len = self.values.len();
        let mut target = self.expected;
        while target > SMALL && target / STRIDE > len {
            target /= STRIDE;
        }
        if target <= len || self.values.try_reserve_exact(target - len).is_err() {
            self.values.reserve_exact(if len < SMALL { len.max(4) } else { len / 4 });
        }
    }
}
