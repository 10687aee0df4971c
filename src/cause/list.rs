//! The list inside a cause. It grows at either end and keeps counts, so that a failure passing
//! through a deep chain of combinators costs linear time in all.

use smallvec::SmallVec;

use super::{Interruption, Reason};

#[derive(Clone)]
pub(super) struct ReasonList<E> {
    /// Entries before `start` are padding, to be overwritten when the list grows at the front.
    entries: SmallVec<[Reason<E>; 1]>,
    start: usize,
    defects: usize,
    interruptions: usize,
}

impl<E> ReasonList<E> {
    #[inline]
    pub(super) fn of(reason: Reason<E>) -> Self {
        let defects = usize::from(matches!(reason, Reason::Die(_)));
        let interruptions = usize::from(matches!(reason, Reason::Interrupt(_)));
        Self { entries: SmallVec::from_buf([reason]), start: 0, defects, interruptions }
    }

    pub(super) fn as_slice(&self) -> &[Reason<E>] {
        &self.entries[self.start..]
    }

    pub(super) fn defects(&self) -> usize {
        self.defects
    }

    pub(super) fn interruptions(&self) -> usize {
        self.interruptions
    }

    pub(super) fn into_reasons(self) -> impl Iterator<Item = Reason<E>> {
        self.entries.into_iter().skip(self.start)
    }

    /// Moves the shorter list into the longer.
    pub(super) fn append(&mut self, mut later: Self) {
        let counts = (self.defects + later.defects, self.interruptions + later.interruptions);
        if later.as_slice().len() <= self.as_slice().len() {
            self.entries.extend(later.into_reasons());
        } else {
            std::mem::swap(self, &mut later);
            self.prepend(later);
        }
        (self.defects, self.interruptions) = counts;
    }

    fn prepend(&mut self, earlier: Self) {
        let count = earlier.as_slice().len();
        if self.start < count {
            let room = self.entries.len();
            let padding = std::iter::repeat_with(|| Reason::Interrupt(Interruption::padding()));
            self.entries.insert_many(0, padding.take(room));
            self.start += room;
        }
        self.start -= count;
        for (entry, reason) in self.entries[self.start..].iter_mut().zip(earlier.into_reasons()) {
            *entry = reason;
        }
    }

    pub(super) fn remove_interruptions(&mut self, unwanted: impl Fn(&Interruption) -> bool) {
        let is_unwanted =
            |reason: &Reason<E>| matches!(reason, Reason::Interrupt(why) if unwanted(why));
        // An interruption usually leads its cause, where it turns into padding for free.
        let leading = self.as_slice().iter().take_while(|reason| is_unwanted(reason)).count();
        self.start += leading;
        self.interruptions -= leading;
        while self.as_slice().last().is_some_and(is_unwanted) {
            self.entries.pop();
            self.interruptions -= 1;
        }
        let others = self.as_slice().iter().filter(|reason| matches!(reason, Reason::Interrupt(_)));
        if others.take(self.interruptions).any(is_unwanted) {
            let start = std::mem::take(&mut self.start);
            let entries = std::mem::take(&mut self.entries).into_iter().skip(start);
            *self = entries.filter(|reason| !is_unwanted(reason)).collect();
        }
    }
}

impl<E> FromIterator<Reason<E>> for ReasonList<E> {
    fn from_iter<I: IntoIterator<Item = Reason<E>>>(reasons: I) -> Self {
        let mut list = Self { entries: SmallVec::new(), start: 0, defects: 0, interruptions: 0 };
        for reason in reasons {
            list.defects += usize::from(matches!(reason, Reason::Die(_)));
            list.interruptions += usize::from(matches!(reason, Reason::Interrupt(_)));
            list.entries.push(reason);
        }
        list
    }
}
