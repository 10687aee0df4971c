//! Running fibers inside somebody else's task.

use std::fmt::{self, Debug};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Roots, Ticket, ambient};
use crate::cause::{Interruption, Origin};
use crate::executor::Inbox;
use crate::fiber::life::Record;
use crate::support::tokio_context::TokioContext;

/// Turns that a job with many fibers takes before it lets its host run something else.
const TURNS_PER_POLL: usize = 64;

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
/// There a fiber with no parent is interrupted, so that its whole tree cleans up in order.
#[must_use = "dropping a job interrupts its fiber"]
pub struct Job(Option<Work>);

pub(super) struct Work {
    inbox: Arc<Inbox>,
    pub(super) fiber: Arc<Record>,
    /// A runtime whose fibers all run in this job, and that ends when `fiber` does.
    own_runtime: Option<Arc<Roots>>,
    /// The tokio runtime of the first poll. What the fiber holds may need it in order to be dropped.
    tokio: Option<TokioContext>,
    must_enter_tokio: bool,
    ticket: Option<Ticket>,
}

impl Job {
    pub(super) fn for_fiber(inbox: Arc<Inbox>, fiber: Arc<Record>) -> Self {
        Self(Some(Work::new(inbox, fiber, None)))
    }

    pub(super) fn keeping_tokio_context(mut self) -> Self {
        if let Some(work) = &mut self.0 {
            work.must_enter_tokio = true;
        }
        self
    }
}

impl Work {
    pub(super) fn new(
        inbox: Arc<Inbox>,
        fiber: Arc<Record>,
        own_runtime: Option<Arc<Roots>>,
    ) -> Self {
        Self { inbox, fiber, own_runtime, tokio: None, must_enter_tokio: false, ticket: None }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.tokio.as_ref().filter(|_| self.must_enter_tokio) {
            Some(tokio) => tokio.enter(|| self.take_turns()),
            None => self.take_turns(),
        }
        if self.fiber.is_done() {
            let why = Interruption::new(Origin::Shutdown, self.fiber.site);
            if self.own_runtime.as_ref().is_none_or(|roots| roots.poll_close(why, cx).is_ready()) {
                return Poll::Ready(());
            }
        }
        if self.tokio.is_none() {
            self.tokio = TokioContext::current();
        }
        self.inbox.wake_when_filled(cx.waker());
        Poll::Pending
    }

    fn take_turns(&self) {
        let turns = if self.own_runtime.is_some() { TURNS_PER_POLL } else { 1 };
        let runnables = std::iter::from_fn(|| self.inbox.pop()).take(turns);
        self.fiber.nursery.home().enter(|| runnables.for_each(|runnable| runnable.run()));
    }

    /// Interrupts the fiber if it is a root, and has its cleanup waited for.
    pub(super) fn abandon(mut self, origin: Origin) -> Job {
        if self.fiber.nursery.owner().is_none() && self.ticket.is_none() {
            self.ticket = Some(ambient::roots().env().cleanups.begin(Some(self.fiber.id)));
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
        if let Some(mut work) = self.0.take() {
            work.tokio = work.tokio.or_else(TokioContext::current);
            ambient::spawn_on_pool(work.abandon(Origin::Shutdown));
        }
    }
}

impl Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("fiber", &self.0.as_ref().map(|work| work.fiber.id)).finish()
    }
}
