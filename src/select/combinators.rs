use std::fmt;

use super::{Attempt, Filterable, Source};
use crate::support::either::Either;

/// The source of [`Source::map_source`].
#[must_use = "sources do nothing unless they are selected"]
pub struct Map<S, F> {
    source: S,
    f: F,
}

impl<S, F> Map<S, F> {
    pub(super) fn new(source: S, f: F) -> Self {
        Self { source, f }
    }
}

impl<S: Source, T, F: FnMut(S::Output) -> T> Source for Map<S, F> {
    type Output = T;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<T> {
        self.source.attempt(attempt).map(&mut self.f)
    }

    fn withdraw(&mut self) {
        self.source.withdraw();
    }
}

impl<S: fmt::Debug, F> fmt::Debug for Map<S, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map").field("source", &self.source).finish_non_exhaustive()
    }
}

/// The source of [`Source::filter_source`].
#[must_use = "sources do nothing unless they are selected"]
pub struct Filter<S, F> {
    source: S,
    accept: F,
}

impl<S, F> Filter<S, F> {
    pub(super) fn new(source: S, accept: F) -> Self {
        Self { source, accept }
    }
}

impl<S: Filterable, F: FnMut(&S::Item) -> bool> Source for Filter<S, F> {
    type Output = S::Output;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<S::Output> {
        self.source.attempt_if(attempt, &mut self.accept)
    }

    fn withdraw(&mut self) {
        self.source.withdraw();
    }
}

impl<S: Filterable, F: FnMut(&S::Item) -> bool> Filterable for Filter<S, F> {
    type Item = S::Item;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&S::Item) -> bool,
    ) -> Option<S::Output> {
        self.source.attempt_if(attempt, &mut |item| (self.accept)(item) && accept(item))
    }
}

impl<S: fmt::Debug, F> fmt::Debug for Filter<S, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter").field("source", &self.source).finish_non_exhaustive()
    }
}

/// The source of [`Source::race_source`].
#[derive(Debug)]
#[must_use = "sources do nothing unless they are selected"]
pub struct Race<A, B>((A, B));

impl<A, B> Race<A, B> {
    pub(super) fn new(left: A, right: B) -> Self {
        Self((left, right))
    }
}

impl<A: Source, B: Source<Output = A::Output>> Source for Race<A, B> {
    type Output = A::Output;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<A::Output> {
        let (Either::Left(output) | Either::Right(output)) = self.0.attempt(attempt)?;
        Some(output)
    }

    fn withdraw(&mut self) {
        self.0.withdraw();
    }
}

impl<A: Filterable, B: Filterable<Output = A::Output, Item = A::Item>> Filterable for Race<A, B> {
    type Item = A::Item;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&A::Item) -> bool,
    ) -> Option<A::Output> {
        let (left, right) = &mut self.0;
        attempt.first_ready(&mut [true, false], |&mut is_left, attempt| {
            if is_left {
                left.attempt_if(attempt, accept)
            } else {
                right.attempt_if(attempt, accept)
            }
        })
    }
}

/// Makes one source of a list. Its output holds the winner's position. An empty list is never ready.
///
/// This is [`select_any`](super::select_any) as a branch of a larger select.
///
/// ```
/// use std::time::Duration;
/// use fibrant::select::{any_of, select};
/// use fibrant::{Either, channel, sleep};
///
/// # futures::executor::block_on(async {
/// let (senders, inboxes): (Vec<_>, Vec<_>) = (0..3).map(|_| channel::unbounded()).unzip();
/// senders[1].try_send('x').unwrap();
/// let any_inbox = any_of(inboxes.iter().map(|inbox| inbox.recv()));
/// let winner = select((any_inbox, sleep(Duration::from_secs(60)))).await;
/// assert_eq!(winner, Either::Left((1, Some('x'))));
/// # });
/// ```
pub fn any_of<S: Source>(sources: impl IntoIterator<Item = S>) -> AnyOf<S> {
    AnyOf(sources.into_iter().enumerate().collect())
}

/// The source of [`any_of`].
#[derive(Debug)]
#[must_use = "sources do nothing unless they are selected"]
pub struct AnyOf<S>(Vec<(usize, S)>);

impl<S> AnyOf<S> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn first_ready<T>(
        &mut self,
        attempt: &mut Attempt<'_>,
        mut attempt_one: impl FnMut(&mut S, &mut Attempt<'_>) -> Option<T>,
    ) -> Option<(usize, T)> {
        if attempt.is_biased() {
            // A fair select may have shuffled it.
            self.0.sort_unstable_by_key(|(position, _)| *position);
        }
        attempt.first_ready(&mut self.0, |(position, source), attempt| {
            Some((*position, attempt_one(source, attempt)?))
        })
    }
}

impl<S: Source> Source for AnyOf<S> {
    type Output = (usize, S::Output);

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
        self.first_ready(attempt, S::attempt)
    }

    fn withdraw(&mut self) {
        self.0.iter_mut().for_each(|(_, source)| source.withdraw());
    }
}

impl<S: Filterable> Filterable for AnyOf<S> {
    type Item = S::Item;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&S::Item) -> bool,
    ) -> Option<Self::Output> {
        self.first_ready(attempt, |source, attempt| source.attempt_if(attempt, accept))
    }
}
