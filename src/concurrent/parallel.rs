//! All of several effects.

use std::convert::identity;
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::panic::Location;

use super::fan_out::{BranchContext, Collector, fan_out};
use super::in_order::InOrder;
use crate::cause::{Cause, Exit};
use crate::fiber::{Effect, IntoEffect};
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

    /// Runs `f` on every item, at most `limit` at a time. It pulls an item only when there is room,
    /// and holds nothing for a finished item but its value.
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
        let collector = All { values: InOrder::default(), failures: None };
        fan_out(items, limit, f, collector, Location::caller())
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<Exit<B, E>>> {
    /// Runs all of `effects` side by side, each to its end, and gives their exits.
    ///
    /// If it is interrupted first, the defects among the exits go into its cause.
    #[track_caller]
    pub fn all_settled<I: IntoEffect<B, E>>(
        effects: impl IntoIterator<Item = I, IntoIter: Send + 'static> + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        let collector = Settled { exits: InOrder::default(), serious: Vec::new() };
        fan_out(effects, usize::MAX, identity, collector, site).then(site, |exit, run| {
            Self::done(exit.map_err(|cause| run.fiber.record.retype(cause.erase(), run.site)))
        })
    }
}

struct All<B, E> {
    values: InOrder<B>,
    failures: Option<Cause<E>>,
}

impl<B: Send + 'static, E: Debug + Send + 'static> Collector<B, E> for All<B, E> {
    type Output = Vec<B>;

    fn expect(&mut self, branches: usize) {
        self.values.expect(branches);
    }

    fn collect(
        &mut self,
        index: usize,
        exit: Exit<B, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        match exit {
            Ok(value) => {
                self.values.insert(index, value);
                context.fiber.merge_from(context.branch);
                ControlFlow::Continue(())
            }
            Err(cause) => {
                self.failures = Some(cause.after(self.failures.take()));
                ControlFlow::Break(())
            }
        }
    }

    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<Vec<B>, E>> {
        let is_complete = branches == Some(self.values.len());
        self.failures.take().map(Err).or_else(|| is_complete.then(|| Ok(self.values.take())))
    }
}

struct Settled<B, E> {
    exits: InOrder<Exit<B, E>>,
    /// The branches whose failures must not be dropped: defects, and those of cleanup.
    serious: Vec<usize>,
}

impl<B: Send + 'static, E: Debug + Send + 'static> Collector<B, E> for Settled<B, E> {
    type Output = Vec<Exit<B, E>>;

    fn expect(&mut self, branches: usize) {
        self.exits.expect(branches);
    }

    fn collect(
        &mut self,
        index: usize,
        exit: Exit<B, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        let has_succeeded = exit.is_ok();
        if context.failed_to_stop || exit.as_ref().is_err_and(Cause::has_defect) {
            self.serious.push(index);
        }
        self.exits.insert(index, exit);
        if has_succeeded {
            context.fiber.merge_from(context.branch);
        }
        ControlFlow::Continue(())
    }

    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<Self::Output, E>> {
        if branches == Some(self.exits.len()) {
            return Some(Ok(self.exits.take()));
        }
        let serious = self.serious.iter().filter_map(|index| {
            std::mem::replace(self.exits.get_mut(*index), Err(Cause::interrupt())).err()
        });
        serious.reduce(Cause::then).map(Err)
    }
}
