//! Running fibers inside somebody else's task.

use std::fmt::{self, Debug};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::{Cleaners, CleanupGuard, HostLink, Record, Roots, ambient};
use crate::cause::{Interruption, Origin};
use crate::executor::{Inbox, Relay, TaskCell};
use crate::support::shim::Mutex;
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

/// A fiber that has no task cell.
pub(crate) struct BoxedTask(Option<Pin<Box<dyn Future<Output = ()> + Send>>>);

impl BoxedTask {
    #[inline]
    pub(crate) fn new(task: Pin<Box<impl Future<Output = ()> + Send + 'static>>) -> Self {
        Self(Some(task))
    }

    fn has_ended(&self) -> bool {
        self.0.is_none()
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // Taken out, so that a panic which leaves a turn half done drops the task, and so ends the fiber.
        let Some(mut task) = self.0.take() else { return Poll::Ready(()) };
        let poll = task.as_mut().poll(cx);
        self.0 = poll.is_pending().then_some(task);
        poll
    }
}

/// Where a job finds the turns to take.
pub(crate) enum Source {
    /// The fiber is polled with its host's waker, so nobody can see that it has been woken. That does for
    /// the ambient runtime, which has no detector.
    Direct(BoxedTask),
    /// The fiber is polled with this relay, which is also kept as a waker.
    Relayed(BoxedTask, Arc<Relay>, Waker),
    /// The tasks of a whole runtime turn up here when they are woken. It ends when its first fiber does.
    Runtime(Arc<Inbox>, Box<Roots>),
}

/// Who takes the job of a new fiber.
pub(crate) enum JobHost<'a> {
    Foreign(&'a dyn Executor),
    Ambient(TokioContext),
}

pub(crate) struct HostedFiber {
    // In a lock only so that a job is `Sync`.
    source: Mutex<Source>,
    pub(crate) link: HostLink,
    is_on_global_pool: bool,
    guard: Option<Arc<CleanupGuard>>,
}

impl JobHost<'_> {
    pub(crate) fn spawn(self, task: BoxedTask, fiber: Arc<Record>) {
        match self {
            Self::Foreign(executor) => {
                // It starts out woken, so an interruption that has found no task to wake is not lost.
                let relay = Relay::new();
                fiber.attach(TaskCell::relayed(Arc::clone(&relay)));
                let source = Source::Relayed(task, Arc::clone(&relay), relay.into());
                executor.spawn(Job(Some(HostedFiber::new(source, fiber))));
            }
            Self::Ambient(tokio) => {
                let job = Job(Some(HostedFiber::new(Source::Direct(task), fiber)));
                ambient::spawn_under(&tokio, job.expecting_tokio());
            }
        }
    }
}

impl Job {
    /// For a job that is given to tokio, which may drop it unpolled.
    pub(crate) fn expecting_tokio(mut self) -> Self {
        if let Some(work) = &mut self.0 {
            work.link.expects_tokio = true;
        }
        self
    }

    pub(crate) fn for_global_pool(mut self) -> Self {
        if let Some(work) = &mut self.0 {
            work.link.note_tokio();
            work.is_on_global_pool = true;
        }
        self
    }
}

impl HostedFiber {
    pub(crate) fn new(source: Source, fiber: Arc<Record>) -> Self {
        Self::with_link(source, HostLink::new(fiber))
    }

    pub(crate) fn with_link(source: Source, link: HostLink) -> Self {
        Self { source: Mutex::new(source), link, is_on_global_pool: false, guard: None }
    }

    /// For a fiber whose [cleanup](Record::begin_cleanup) has begun.
    pub(crate) fn in_cleanup(self, guard: Arc<CleanupGuard>) -> Self {
        Self { guard: Some(guard), ..self }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // Not the context that it had: once that has shut down, even a new timer panics.
        let stand_in =
            (self.is_on_global_pool && self.link.expects_tokio).then(TokioContext::stand_in);
        let poll = match stand_in.flatten() {
            Some(tokio) => tokio.enter(|| self.take_turns(cx)),
            None => self.take_turns(cx),
        };
        if poll.is_pending() {
            self.link.note_tokio();
        }
        poll
    }

    fn has_work_left(&self) -> bool {
        !self.link.record.is_done() || matches!(*self.source.lock(), Source::Runtime(..))
    }

    fn take_turns(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.source.get_mut() {
            Source::Direct(task) => self.link.poll(cx, |cx| task.poll(cx)),
            Source::Relayed(task, relay, waker) => {
                if relay.take_wake() {
                    let _ = self
                        .link
                        .record
                        .nursery
                        .runtime()
                        .enter(|| task.poll(&mut Context::from_waker(waker)));
                }
                if task.has_ended() {
                    return Poll::Ready(());
                }
                relay.forward_to(cx.waker());
                Poll::Pending
            }
            Source::Runtime(inbox, roots) => {
                // The fibers share one tokio budget. One that only ever got its turn after the budget
                // was spent would starve.
                let runnables = (0..TURNS_PER_POLL)
                    .take_while(|turn| *turn == 0 || TokioContext::has_budget())
                    .map_while(|_| inbox.pop());
                self.link
                    .record
                    .nursery
                    .runtime()
                    .enter(|| runnables.for_each(|runnable| runnable.run()));
                let why = Interruption::new(Origin::Shutdown, self.link.record.site);
                if self.link.record.is_done() && roots.poll_close(why, cx).is_ready() {
                    roots.shared().blocking.close(Instant::now());
                    return Poll::Ready(());
                }
                inbox.wake_when_filled(cx.waker());
                Poll::Pending
            }
        }
    }

    /// Has the fiber's own runtime poll it from now on.
    #[cfg(feature = "tower")]
    pub(crate) fn hand_to_runtime(self) {
        use super::{Host, Placement};

        let (fiber, job) = (Arc::clone(&self.link.record), Job(Some(self)));
        if let Host::Ambient = fiber.shared().host {
            return ambient::spawn(job);
        }
        match fiber.shared().place() {
            Placement::Task(route, owner) => {
                let (task, runnable) = TaskCell::new(|| job, route);
                task.detach();
                runnable.schedule();
                if let Some((on_start, inbox)) = owner {
                    on_start(inbox, Arc::clone(&fiber));
                }
            }
            Placement::Job(JobHost::Foreign(executor)) => executor.spawn(job),
            Placement::Job(JobHost::Ambient(tokio)) => ambient::spawn_under(&tokio, job),
        }
    }

    /// Interrupts the fiber if it is a root, and has its cleanup waited for.
    pub(crate) fn abandon(mut self, origin: Origin) -> Job {
        if self.link.record.nursery.owner().is_none() {
            let cleaners = match self.source.get_mut() {
                Source::Runtime(_, roots) => Cleaners::all_of(roots.shared()),
                _ => Cleaners::Tree(self.link.record.id),
            };
            self.guard.get_or_insert_with(|| self.link.record.begin_cleanup(cleaners));
            self.link.record.interrupt(Interruption::new(origin, self.link.record.site));
        }
        Job(Some(self))
    }
}

impl Record {
    /// Has all that a root does from now on waited for, as the cleanup after a drop.
    pub(crate) fn begin_cleanup(&self, cleaners: Cleaners) -> Arc<CleanupGuard> {
        let guard = ambient::roots().shared().cleanups.begin(Some(cleaners), Vec::new());
        self.join_cleanup(Arc::clone(&guard));
        guard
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
        if let Some(work) = self.0.take().filter(HostedFiber::has_work_left) {
            ambient::spawn_on_pool(work.abandon(Origin::Shutdown));
        }
    }
}

impl Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("fiber", &self.0.as_ref().map(|work| work.link.record.id))
            .finish()
    }
}
