//! A root fiber that is polled by whoever awaits it.

use std::fmt::Debug;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::{Fiber, Launch};
use crate::cause::{Exit, Origin};
use crate::executor::Inbox;
use crate::fiber::run::IntoEffect;
use crate::fiber::tree::{Host, HostedFiber, Roots, Settings, ambient};
use crate::support::site::Site;
use crate::time::Clock;

/// Dropping it interrupts the fiber, and the ambient runtime finishes the cleanup.
pub(crate) struct InPlace<A, E> {
    // Dropped first, so that a failure is reported by the cleanup, not after it.
    fiber: Fiber<A, E>,
    work: CleanUpOnDrop,
}

struct CleanUpOnDrop(Option<HostedFiber>);

impl<A: Send + 'static, E: Debug + Send + 'static> InPlace<A, E> {
    /// The fibers that it forks go to the ambient runtime.
    pub(crate) fn ambient(effect: impl IntoEffect<A, E>, site: Site) -> Self {
        Self::start(effect, site, Arc::default(), None)
    }

    /// The fibers that it forks are polled here too.
    pub(crate) fn self_contained(effect: impl IntoEffect<A, E>, site: Site) -> Self {
        let inbox = Arc::<Inbox>::default();
        let roots =
            Roots::new(Host::Inbox(Arc::clone(&inbox)), Clock::global(), Settings::default(), 1);
        Self::start(effect, site, inbox, Some(Arc::new(roots)))
    }

    fn start(
        effect: impl IntoEffect<A, E>,
        site: Site,
        inbox: Arc<Inbox>,
        own: Option<Arc<Roots>>,
    ) -> Self {
        let roots = own.as_deref().unwrap_or_else(|| ambient::roots());
        let fiber = effect
            .into_fiber(Launch::new(roots.local(), site, None).polled_from(Arc::clone(&inbox)));
        Self {
            work: CleanUpOnDrop(Some(HostedFiber::new(inbox, Arc::clone(&fiber.record), own))),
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
            ambient::spawn(work.abandon(Origin::Dropped));
        }
    }
}
