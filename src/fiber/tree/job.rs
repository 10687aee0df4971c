//! Running fibers inside somebody else's task.

use std::fmt::{self, Debug};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use super::{CleanupGuard, Record, Roots, ambient};
use crate::cause::{Interruption, Origin};
use crate::executor::Inbox;
use crate::tokio_context::TokioContext;

/// Turns that a job with many fibers takes before it lets its host run something else.
const TURNS_PER_POLL: usize = 16;

/// Somebody else's executor, on which a [`Runtime`](crate::Runtime) can put its fibers.
///
/// ```
/// use fibrant::host::{Executor, Job};
/// use fibrant::{Effect, Runtime};
///
/// struct ThreadPerFiber;
///
/// impl Executor for ThreadPerFiber {
///     fn spawn(&self, job: Job) {
///         std::thread::spawn(|| futures::executor::block_on(job));
///     }
/// }
///
/// let runtime = Runtime::builder().executor(ThreadPerFiber).build()?;
/// let pair = Effect::<_>::succeed(1).zip_par(Effect::succeed(2));
/// assert_eq!(runtime.block_on(pair), Ok((1, 2)));
/// # Ok::<(), std::io::Error>(())
/// ```
pub trait Executor: Send + Sync + 'static {
    /// Starts polling `job` in the background. It must not be polled before this returns, on this stack.
    fn spawn(&self, job: Job);

    /// Whether blocking the current thread could keep this executor from polling its jobs.
    ///
    /// Where it could, [`Runtime::block_on`](crate::Runtime::block_on) panics and a shutdown goes on in
    /// the background.
    fn owns_current_thread(&self) -> bool {
        false
    }
}

/// One fiber, as a future for an [`Executor`] to poll.
///
/// If it is dropped unfinished, as when its executor shuts down, the fiber moves to a global runtime.
/// There a fiber with no parent is interrupted, so that its whole tree cleans up in order. A fiber
/// that had a tokio context gets a working one there.
#[must_use = "dropping a job interrupts its fiber"]
pub struct Job(Option<HostedFiber>);

pub(crate) struct HostedFiber {
    inbox: Arc<Inbox>,
    pub(crate) fiber: Arc<Record>,
    /// A runtime whose fibers all run in this job, and that ends when `fiber` does.
    own_runtime: Option<Arc<Roots>>,
    /// Whether it has had a tokio context, which its finalizers and destructors may then count on.
    expects_tokio: bool,
    is_on_global_pool: bool,
    guard: Option<CleanupGuard>,
}

impl Job {
    pub(crate) fn for_fiber(inbox: Arc<Inbox>, fiber: Arc<Record>) -> Self {
        Self(Some(HostedFiber::new(inbox, fiber, None)))
    }

    pub(crate) fn for_global_pool(mut self) -> Self {
        if let Some(work) = &mut self.0 {
            work.note_tokio();
            work.is_on_global_pool = true;
        }
        self
    }
}

impl HostedFiber {
    pub(crate) fn new(
        inbox: Arc<Inbox>,
        fiber: Arc<Record>,
        own_runtime: Option<Arc<Roots>>,
    ) -> Self {
        Self {
            inbox,
            fiber,
            own_runtime,
            expects_tokio: false,
            is_on_global_pool: false,
            guard: None,
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // Not the context that it had: once that has shut down, even a new timer panics.
        match (self.is_on_global_pool && self.expects_tokio).then(TokioContext::stand_in).flatten()
        {
            Some(tokio) => tokio.enter(|| self.take_turns()),
            None => self.take_turns(),
        }
        if self.fiber.is_done() && self.poll_close_own_runtime(cx).is_ready() {
            return Poll::Ready(());
        }
        self.note_tokio();
        self.inbox.wake_when_filled(cx.waker());
        Poll::Pending
    }

    fn note_tokio(&mut self) {
        self.expects_tokio = self.expects_tokio || TokioContext::current().is_some();
    }

    fn take_turns(&self) {
        let turns = if self.own_runtime.is_some() { TURNS_PER_POLL } else { 1 };
        // The fibers share one tokio budget. One that only ever got its turn after the budget was
        // spent would starve.
        let runnables = (0..turns)
            .take_while(|turn| *turn == 0 || TokioContext::has_budget())
            .map_while(|_| self.inbox.pop());
        self.fiber.nursery.runtime().enter(|| runnables.for_each(|runnable| runnable.run()));
    }

    fn poll_close_own_runtime(&self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(roots) = &self.own_runtime else { return Poll::Ready(()) };
        let why = Interruption::new(Origin::Shutdown, self.fiber.site);
        roots.poll_close(why, cx).map(|()| roots.env().blocking.close(Instant::now()))
    }

    /// Interrupts the fiber if it is a root, and has its cleanup waited for.
    pub(crate) fn abandon(mut self, origin: Origin) -> Job {
        if self.fiber.nursery.owner().is_none() && self.guard.is_none() {
            let cleanups = &ambient::roots().env().cleanups;
            self.guard = Some(match &self.own_runtime {
                Some(roots) => cleanups.begin_shutdown(roots.env()),
                None => cleanups.begin(Some(self.fiber.id)),
            });
            self.fiber.interrupt(Interruption::new(origin, self.fiber.site));
        }
        Job(Some(self))
    }
}

impl Future for Job {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.0.as_mut().is_some_and(|work| work.poll(cx).is_pending()) {
            return Poll::Pending;
        }
        self.0 = None;
        Poll::Ready(())
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if let Some(work) = self.0.take() {
            ambient::spawn_on_pool(work.abandon(Origin::Shutdown));
        }
    }
}

impl Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("fiber", &self.0.as_ref().map(|work| work.fiber.id)).finish()
    }
}
