//! A fiber that has no task of its own, and takes its turns inside somebody else's.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::Record;
use crate::executor::TaskCell;
use crate::support::waker_id::WakerId;
use crate::tokio_context::TokioContext;

/// What ties such a fiber to the task that polls it.
pub(crate) struct HostLink {
    pub(crate) record: Arc<Record>,
    /// The waker that an interruption of the fiber wakes.
    waker: WakerId,
    /// Whether it has had a tokio context, which its finalizers and destructors may then count on.
    pub(crate) expects_tokio: bool,
}

impl HostLink {
    #[inline]
    pub(crate) fn new(record: Arc<Record>) -> Self {
        Self { record, waker: WakerId::default(), expects_tokio: false }
    }

    /// For a fiber that has ended, so that its record can be another's.
    pub(crate) fn clear(&mut self) {
        (self.waker, self.expects_tokio) = Default::default();
    }

    /// Takes a turn, and has interruptions wake the host's task.
    #[inline]
    pub(crate) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        turn: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let was_interrupted = self.record.is_interrupted();
        let poll = self.record.nursery.runtime().enter_for_turn(|| turn(cx));
        if poll.is_pending() {
            self.park(was_interrupted, cx);
        }
        poll
    }

    fn park(&mut self, was_interrupted: bool, cx: &Context<'_>) {
        if std::mem::replace(&mut self.waker, WakerId::of(cx.waker())) != self.waker {
            self.record.attach(TaskCell::hosted(cx.waker().clone()));
            // An interruption that came during the turn had no waker, or an old one, to wake.
            if self.record.is_interrupted() != was_interrupted {
                cx.waker().wake_by_ref();
            }
        }
        self.note_tokio();
    }

    pub(super) fn note_tokio(&mut self) {
        self.expects_tokio = self.expects_tokio || TokioContext::current().is_some();
    }
}
