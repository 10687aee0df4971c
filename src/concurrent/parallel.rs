//! All of several effects.

use std::collections::VecDeque;
use std::convert::identity;
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::panic::Location;

use super::fan_out::{Court, Judge, fan_out};
use crate::cause::{Cause, Exit};
use crate::fiber::run::{Effect, IntoEffect};
use crate::support::either::Either;

/// # In parallel
///
/// Each effect runs as a fiber, and the values keep the order of the input. The first failure
/// interrupts the others, and the combinator returns once they have ended.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs this effect and `other` side by side, and gives both values.
    #[track_caller]
    pub fn zip_par<B: Send + 'static>(self, other: impl IntoEffect<B, E>) -> Effect<(A, B), E> {
        Effect::all([self.map(Either::Left), other.into_effect().map(Either::Right)]).map(|pair| {
            match <[_; 2]>::try_from(pair) {
                Ok([Either::Left(left), Either::Right(right)]) => (left, right),
                _ => unreachable!("values keep the order of the input"),
            }
        })
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<B>, E> {
    /// Runs all of `effects` side by side.
    #[track_caller]
    pub fn all<I: IntoEffect<B, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        Self::for_each_par(effects, identity)
    }

    /// Runs `f` on every item side by side.
    #[track_caller]
    pub fn for_each_par<T, I: IntoEffect<B, E>>(
        items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
        f: impl FnMut(T) -> I + Send + 'static,
    ) -> Self {
        Self::for_each_par_n(items, usize::MAX, f)
    }

    /// Runs `f` on every item, at most `limit` at a time. It pulls an item only when there is room.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// async fn fetch(id: u32) -> Result<String, std::io::Error> {
    ///     Ok(format!("<{id}>"))
    /// }
    /// let page = Effect::for_each_par_n(1..=3, 2, fetch).map(|rows| rows.concat());
    /// assert_eq!(Runtime::new()?.block_on(page)?, "<1><2><3>");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Panics
    /// If `limit` is zero.
    #[track_caller]
    pub fn for_each_par_n<T, I: IntoEffect<B, E>>(
        items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
        limit: usize,
        f: impl FnMut(T) -> I + Send + 'static,
    ) -> Self {
        assert!(limit > 0, "`for_each_par_n` needs a `limit` of at least 1");
        let judge = InOrder { values: Vec::new(), early: VecDeque::new(), failures: None };
        fan_out(items, limit, f, judge, Location::caller())
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<Exit<B, E>>> {
    /// Runs all of `effects` side by side, each to its end, and gives their exits.
    #[track_caller]
    pub fn all_settled<I: IntoEffect<B, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::for_each_par(effects, move |effect| Effect::built(effect, site).exit())
    }
}

struct InOrder<B, E> {
    values: Vec<B>,
    /// The places after `values`, up to the last branch that has ended.
    early: VecDeque<Option<B>>,
    failures: Option<Cause<E>>,
}

impl<B: Send + 'static, E: Debug + Send + 'static> Judge<B, E> for InOrder<B, E> {
    type Verdict = Vec<B>;

    fn hear(&mut self, index: usize, exit: Exit<B, E>, court: &Court<'_>) -> ControlFlow<()> {
        match exit {
            Ok(value) => {
                let place = index - self.values.len();
                self.early.resize_with(self.early.len().max(place + 1), || None);
                self.early[place] = Some(value);
                while let Some(value) = self.early.front_mut().and_then(Option::take) {
                    self.early.pop_front();
                    self.values.push(value);
                }
                court.fiber.merge_from(court.branch);
                ControlFlow::Continue(())
            }
            Err(cause) => {
                self.failures = Some(cause.after(self.failures.take()));
                ControlFlow::Break(())
            }
        }
    }

    fn verdict(&mut self, branches: Option<usize>) -> Option<Exit<Vec<B>, E>> {
        let is_complete = branches == Some(self.values.len());
        self.failures.take().map(Err).or_else(|| {
            self.values.shrink_to_fit();
            is_complete.then(|| Ok(std::mem::take(&mut self.values)))
        })
    }
}
