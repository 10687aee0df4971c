//! The loop behind races and parallel combinators: fork, collect, stop the rest, wait for them.

use std::fmt::Debug;
use std::ops::ControlFlow;
use std::task::{Poll, ready};

use crate::cause::{Cause, Defect, Exit, FiberId, Interruption, Origin, Reason};
use crate::fiber::{Branch, Branches, Current, Effect, IntoEffect, Record, Run, Waiting, discard};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

const FORKS_BETWEEN_LOOKS: usize = 64;
/// A branch keeps its memory until it is collected.
const MAX_UNCOLLECTED: usize = 64;

/// What a combinator makes of its branches' exits.
pub(super) trait Collector<A, E>: Send + 'static {
    type Output: Send + 'static;

    /// Whether a success can stop the other branches.
    const STOPS_AT_SUCCESS: bool;

    /// Learns how many branches there will be, if the input can tell.
    fn expect(&mut self, _branches: usize) {}

    /// Takes the exit of a branch, in the order they end. `Break` stops the others.
    fn collect(
        &mut self,
        index: usize,
        exit: Exit<A, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()>;

    /// Gives the result once every branch has ended. `None` means that there is none, because the
    /// branches were stopped. `branches` is how many there were in all, if that is known.
    fn finish(&mut self, branches: Option<usize>) -> Option<Exit<Self::Output, E>>;
}

/// What a collector may do about the branch in hand.
pub(super) struct BranchContext<'a> {
    pub(super) fiber: &'a Current<'a>,
    pub(super) branch: &'a Record,
    /// Whether something went wrong after the branch was stopped by the combinator's own interruption,
    /// which its cause leaves out.
    pub(super) failed_to_stop: bool,
}

/// Forks `f(item)` for each item, at most `limit` at a time.
pub(super) fn fan_out<A, E, T, I, J>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
    limit: usize,
    f: impl FnMut(T) -> I + Send + 'static,
    collector: J,
    site: Site,
) -> Effect<J::Output, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<A, E>,
    J: Collector<A, E>,
{
    let state = FanOut {
        input: Some(items),
        items: None,
        f,
        limit,
        collector,
        branches: Branches::default(),
        parent: None,
        started: 0,
        is_exhausted: false,
        stop: None,
        halt: None,
        delegated: None,
    };
    Effect::waiting_on(site, state)
}

struct FanOut<Items: IntoIterator, F, J, A, E> {
    /// Present until it starts.
    input: Option<Items>,
    /// Present from then on.
    items: Option<Items::IntoIter>,
    f: F,
    limit: usize,
    collector: J,
    branches: Branches<A, E, usize>,
    /// The fiber that polled it last.
    parent: Option<FiberId>,
    started: usize,
    is_exhausted: bool,
    /// The interruption that the branches were sent.
    stop: Option<Interruption>,
    /// Why the combinator itself cannot go on: its fiber's interruption, or panics in user code.
    halt: Option<Cause<E>>,
    /// The request with which the winner of a race stops the losers, once that has been left to it.
    delegated: Option<Interruption>,
}

impl<Items, F, J, A, E, I> Waiting<J::Output, E> for FanOut<Items, F, J, A, E>
where
    Items: IntoIterator<IntoIter: Send> + Send + 'static,
    F: FnMut(Items::Item) -> I + Send + 'static,
    J: Collector<A, E>,
    A: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<A, E>,
{
    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<J::Output, E>> {
        if self.input.is_some()
            && let Err(why) = ready!(self.start(run))
        {
            return Poll::Ready(Effect::interrupted(why));
        }
        if self.parent.replace(run.fiber.record.id) != self.parent {
            self.branches.stop_following_parent();
        }
        self.poll_exit(run).map(Effect::done)
    }

    fn revoke(&self) {
        self.branches.revoke_all();
    }

    fn needs_cleanup(&self) -> bool {
        self.input.is_none()
    }
}

impl<Items, F, J, A, E, I> FanOut<Items, F, J, A, E>
where
    Items: IntoIterator,
    F: FnMut(Items::Item) -> I,
    J: Collector<A, E>,
    A: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<A, E>,
{
    fn start(&mut self, run: &mut Run<'_, '_>) -> Poll<Result<(), Interruption>> {
        ready!(run.admit())?;
        self.items = self.input.take().map(Items::into_iter);
        if let (fewest, Some(most)) = self.size_hint()
            && fewest == most
        {
            self.collector.expect(most);
        }
        Poll::Ready(Ok(()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.items.as_ref().map_or((0, None), Iterator::size_hint)
    }

    fn poll_exit(&mut self, run: &mut Run<'_, '_>) -> Poll<Exit<J::Output, E>> {
        loop {
            match unwind::catch(|| self.advance(run)) {
                Ok(poll) => ready!(poll),
                Err(payload) => {
                    self.halt_with(Defect::from_panic(payload, run.site).into_cause(), run.site);
                    continue;
                }
            }
            let is_exhausted = self.is_exhausted || self.size_hint().1 == Some(0);
            let finish = self.collector.finish(is_exhausted.then_some(self.started));
            return Poll::Ready(match (finish, self.halt.take()) {
                (Some(exit), None) => exit,
                (Some(Ok(value)), Some(halt)) if halt.is_interrupted_only() => Ok(value),
                (Some(Ok(value)), Some(halt)) => discard(value, Err(halt), run.site),
                (Some(Err(cause)), Some(halt)) => Err(halt.then(cause)),
                (None, Some(halt)) => Err(halt),
                (None, None) => {
                    Err(Defect::new("`effects` is empty, so none can win", run.site).into_cause())
                }
            });
        }
    }

    /// Ready when every branch has ended and no more will start.
    fn advance(&mut self, run: &mut Run<'_, '_>) -> Poll<()> {
        loop {
            let wants_more =
                self.stop.is_none() && !self.is_exhausted && self.branches.len() < self.limit;
            if wants_more && self.is_stopped_from_outside(run) {
                continue;
            }
            ready!(turn::poll_allowed(run.cx));
            if wants_more {
                self.start_one(run);
                // Looking at the others between forks lets an early end stop a long input.
                if self.started.is_multiple_of(FORKS_BETWEEN_LOOKS) {
                    while let Some(branch) = self.branches.try_next() {
                        self.collect(branch, run);
                    }
                }
                continue;
            }
            let count = self.successes_worth_a_turn(run);
            if J::STOPS_AT_SUCCESS && count > 1 && self.delegated.is_none() {
                let why = Interruption::new(Origin::Combinator, run.site);
                self.branches.interrupt_at_success(*self.delegated.insert(why));
            }
            match self.branches.poll_next_of(count, run.site, run.cx.waker()) {
                Poll::Ready(Some(branch)) => self.collect(branch, run),
                Poll::Ready(None) => return Poll::Ready(()),
                Poll::Pending => {
                    if self.stop.is_none() {
                        self.is_stopped_from_outside(run);
                    }
                    return Poll::Pending;
                }
            }
        }
    }

    /// With no branch left to start or to stop, a success leaves nothing to do but wait for the next.
    fn successes_worth_a_turn(&self, run: &Run<'_, '_>) -> usize {
        // Stored journals depend on the turns that a replayed fiber takes.
        let is_replayed = run.fiber.record.shared().settings.is_replayed;
        // A race may wait only for its one loser, which the winner stops. With more, a loser's late value could
        // hold a lock that another's finalizer needs. And only the owner can make a loser part of its cleanup.
        let must_collect = J::STOPS_AT_SUCCESS
            && (self.branches.len() > 2 || self.stop.is_some() || run.fiber.is_in_cleanup());
        let can_wait = self.is_exhausted && !is_replayed && !must_collect;
        if can_wait { self.branches.len().min(MAX_UNCOLLECTED) } else { 1 }
    }

    fn start_one(&mut self, run: &Run<'_, '_>) {
        let Some(item) = self.items.as_mut().and_then(Iterator::next) else {
            self.is_exhausted = true;
            return;
        };
        let (effect, is_revoked_too) = ((self.f)(item), run.fiber.sees_revocation());
        self.branches.insert_with(self.started, |joiner| {
            run.fiber.fork_branch(effect, run.site, is_revoked_too, Some(joiner))
        });
        self.started += 1;
    }

    fn collect(&mut self, Branch { fiber, tag, exit }: Branch<A, E, usize>, run: &Run<'_, '_>) {
        turn::spend();
        let is_own = |why: &Interruption| Some(*why) == self.stop;
        let failed_to_stop = exit.as_ref().is_err_and(|cause| {
            let is_stop = |reason: &_| matches!(reason, Reason::Interrupt(why) if is_own(why));
            let mut since = cause.reasons().iter().skip_while(|reason| !is_stop(reason));
            cause.is_interrupted() && since.any(|reason| !matches!(reason, Reason::Interrupt(_)))
        });
        let exit = match exit.map_err(|cause| cause.without(is_own)) {
            Ok(value) => Ok(value),
            Err(Some(cause)) => Err(cause),
            Err(None) => return,
        };
        let context = BranchContext { fiber: run.fiber, branch: &fiber.record, failed_to_stop };
        if self.collector.collect(tag, exit, &context).is_break() {
            self.stop_branches(run.site);
        }
    }

    fn is_stopped_from_outside(&mut self, run: &Run<'_, '_>) -> bool {
        run.check().inspect(|why| self.halt_with(why.into_cause(), run.site)).is_some()
    }

    fn halt_with(&mut self, cause: Cause<E>, site: Site) {
        self.halt = Some(cause.after(self.halt.take()));
        self.stop_branches(site);
    }

    fn stop_branches(&mut self, site: Site) {
        if self.stop.is_none() {
            let why = self.delegated.unwrap_or_else(|| Interruption::new(Origin::Combinator, site));
            self.branches.interrupt_all(*self.stop.insert(why));
        }
    }
}
