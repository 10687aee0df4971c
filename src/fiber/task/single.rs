//! A runtime whose fibers all run inside one future.

use std::fmt::Debug;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::{EffectBody, Fiber, Launch};
use crate::cause::{Exit, Origin};
use crate::executor::Inbox;
use crate::fiber::run::Effect;
use crate::fiber::tree::flags::{IN_PLACE, REVOCABLE};
use crate::fiber::tree::{Host, HostedFiber, Roots, Settings, Source, ambient};
use crate::support::site::Site;
use crate::time::Clock;

/// Dropping it interrupts the first fiber, and the ambient runtime finishes the cleanup.
pub(crate) struct SingleRuntime<A, E> {
    // Dropped first, so that a failure is reported by the cleanup, not after it.
    fiber: Fiber<A, E>,
    work: CleanUpOnDrop,
}

struct CleanUpOnDrop(Option<HostedFiber>);

impl<A: Send + 'static, E: Debug + Send + 'static> SingleRuntime<A, E> {
    pub(crate) fn start(effect: Effect<A, E>, site: Site) -> Self {
        let inbox = Arc::<Inbox>::default();
        let roots =
            Roots::new(Host::Inbox(Arc::clone(&inbox)), Clock::global(), Settings::default(), 1);
        let launch = Launch::new(roots.local(), site, None).of_kind(IN_PLACE | REVOCABLE);
        let fiber = launch.start(EffectBody::new(effect));
        let source = Source::Runtime(inbox, Box::new(roots));
        Self {
            work: CleanUpOnDrop(Some(HostedFiber::new(source, Arc::clone(&fiber.record)))),
            fiber,
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        if let Some(work) = &mut self.work.0 {
            ready!(work.poll(cx));
            self.work.0 = None;
        }
        Poll::Ready(
            self.fiber.try_take().expect("this future was polled again after it had finished"),
        )
    }
}

impl Drop for CleanUpOnDrop {
    fn drop(&mut self) {
        if let Some(work) = self.0.take() {
            work.link.record.revoke();
            ambient::spawn(work.abandon(Origin::Dropped));
        }
    }
}
