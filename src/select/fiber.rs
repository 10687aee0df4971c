use std::fmt::Debug;

use futures_core::FusedFuture;

use super::{Attempt, Filterable, Source};
use crate::cause::Exit;
use crate::fiber::Fiber;

/// A fiber that loses keeps running, and `&mut fiber` keeps its exit for later. Selecting it
/// again after it has won panics.
impl<A: Send + 'static, E: Debug + Send + 'static> Source for Fiber<A, E> {
    type Output = Exit<A, E>;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Exit<A, E>> {
        self.attempt_if(attempt, &mut |_| true)
    }

    fn withdraw(&mut self) {
        Fiber::withdraw(self);
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Filterable for Fiber<A, E> {
    type Item = Exit<A, E>;

    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&Exit<A, E>) -> bool,
    ) -> Option<Exit<A, E>> {
        let site = attempt.site();
        let id = self.id();
        assert!(
            !self.is_terminated(),
            "the select at {site} was given fiber {id} after it had given its exit"
        );
        if let Some(waker) = attempt.quiet_waker()
            && !self.register(waker)
        {
            attempt.note(self.record.wait_at(site));
            return None;
        }
        if self.peek(accept)? && attempt.commit() { self.try_take() } else { None }
    }
}
