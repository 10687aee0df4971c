//! Waiting for a fiber, and going on as it ended.

use std::fmt::Debug;
use std::task::{Poll, Waker, ready};

use super::Fiber;
use crate::cause::{Defect, Exit};
use crate::fiber::context::Current;
use crate::fiber::run::{Effect, Run, Waiting};
use crate::fiber::tree::Record;
use crate::support::site::Site;
use crate::support::unwind;

pub(super) struct Join<A, E>(pub(super) Fiber<A, E>);

impl<A: Send + 'static, E: Debug + Send + 'static> Join<A, E> {
    #[inline]
    fn poll_exit(&mut self, joiner: &Current, site: Site, waker: &Waker) -> Poll<Exit<A, E>> {
        let exit = ready!(self.0.poll_exit(site, waker));
        if exit.is_ok() {
            joiner.merge_from(&self.0.record);
        }
        Poll::Ready(exit)
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Waiting<A, E> for Join<A, E> {
    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<A, E>> {
        match self.poll_exit(run.fiber, run.site, run.cx.waker()) {
            Poll::Ready(exit) => Poll::Ready(Effect::done(exit)),
            Poll::Pending => {
                run.check().map(Effect::interrupted).map_or(Poll::Pending, Poll::Ready)
            }
        }
    }

    fn poll_as_future(
        &mut self,
        fiber: &Current,
        site: Site,
        waker: &Waker,
    ) -> Option<Poll<Exit<A, E>>> {
        // A ref's rule for merging is the user's code.
        let poll = unwind::catch(|| self.poll_exit(fiber, site, waker));
        Some(poll.unwrap_or_else(|payload| {
            Poll::Ready(Err(Defect::from_panic(payload, site).into_cause()))
        }))
    }

    fn needs_cleanup(&self) -> bool {
        false
    }
}

impl Current<'_> {
    /// Merges the refs of a fiber that has succeeded.
    pub(crate) fn merge_from(&self, child: &Record) {
        if child.has_changes() {
            self.merge(child.edit(|cold| std::mem::take(&mut cold.changes)));
        }
    }
}
