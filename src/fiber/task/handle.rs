use std::fmt::{self, Debug};
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::cause::{FiberId, Interruption, Origin};
use crate::fiber::context::Current;
use crate::fiber::tree::{FiberStatus, Record};
use crate::support::site::Site;
use crate::turn::{self, Refused, Wait, WaitKind};

/// A cloneable handle to a fiber of any type, for watching and interrupting it from any thread.
///
/// ```
/// use fibrant::{Effect, Runtime};
///
/// let runtime = Runtime::new()?;
/// let handle = runtime.spawn(Effect::<()>::never()).handle();
/// handle.interrupt();
/// futures::executor::block_on(handle.ended());
/// assert!(handle.is_done());
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "AbortHandle")]
#[derive(Clone)]
pub struct FiberHandle(pub(crate) Arc<Record>);

impl FiberHandle {
    /// The fiber that is running on this thread, if any.
    ///
    /// ```
    /// use fibrant::{Effect, FiberHandle, Runtime};
    ///
    /// assert_eq!(FiberHandle::current(), None);
    /// let name = Effect::<_>::sync(|| FiberHandle::current()?.name()).named("indexer");
    /// assert_eq!(Runtime::new()?.block_on(name), Ok(Some("indexer")));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn current() -> Option<Self> {
        Current::with(|fiber| fiber.map(|fiber| Self(Arc::clone(fiber.record))))
    }

    /// Asks the fiber to stop, and returns at once. Await [`ended`](Self::ended) to wait for it.
    ///
    /// ```
    /// use fibrant::{Effect, spawn};
    ///
    /// # futures::executor::block_on(async {
    /// let worker = spawn(Effect::<()>::never());
    /// let handle = worker.handle();
    /// std::thread::spawn(move || handle.interrupt());
    /// assert!(worker.await.unwrap_err().is_interrupted());
    /// # });
    /// ```
    #[doc(alias("abort", "interruptFork"))]
    #[track_caller]
    pub fn interrupt(&self) {
        self.0.interrupt(Interruption::new(Origin::Request, Location::caller()));
    }

    /// Waits until the fiber has ended, with its finalizers and children.
    ///
    /// ```
    /// use fibrant::{Effect, spawn, yield_now};
    ///
    /// # futures::executor::block_on(async {
    /// let handle = spawn(Effect::infallible(yield_now())).handle();
    /// handle.ended().await;
    /// assert!(handle.is_done());
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is cancel safe: dropping the future does not affect the fiber.
    #[track_caller]
    pub fn ended(&self) -> Ended {
        Ended::new(Arc::clone(&self.0), Location::caller())
    }

    /// Whether the fiber has ended, with its finalizers and children.
    #[doc(alias = "is_finished")]
    pub fn is_done(&self) -> bool {
        self.0.is_done()
    }

    /// Whether the fiber was asked to stop while it ran. A mask may be holding the request off.
    pub fn is_interrupted(&self) -> bool {
        self.0.is_interrupted()
    }

    /// The fiber's id.
    pub fn id(&self) -> FiberId {
        self.0.id
    }

    /// The name of the [`named`](crate::Effect::named) effect that the fiber is running.
    pub fn name(&self) -> Option<&'static str> {
        self.0.name()
    }

    /// What the fiber is doing at this moment.
    pub fn status(&self) -> FiberStatus {
        self.0.snapshot().0
    }
}

impl PartialEq for FiberHandle {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for FiberHandle {}

impl Hash for FiberHandle {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl Debug for FiberHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe("FiberHandle", f)
    }
}

impl Record {
    /// A wait for this fiber's end.
    #[inline]
    pub(crate) fn wait_at(&self, site: Site) -> Wait {
        Wait { kind: WaitKind::Fiber, target: self.id.raw(), site: Some(site) }
    }

    pub(super) fn describe(&self, handle: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(handle)
            .field("id", &self.id)
            .field("name", &self.name())
            .field("status", &self.snapshot().0)
            .finish()
    }
}

/// The future of [`FiberHandle::ended`].
#[must_use = "futures do nothing unless they are awaited"]
pub struct Ended {
    pub(super) record: Arc<Record>,
    key: Option<usize>,
    refused: Refused,
    site: Site,
}

impl Ended {
    pub(crate) fn new(record: Arc<Record>, site: Site) -> Self {
        Self { record, key: None, refused: Refused::default(), site }
    }
}

impl Future for Ended {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { record, key, refused, site } = &mut *self;
        refused.metered_unless(false, site, cx, |cx| {
            let poll = record.poll_done(key, cx.waker());
            if poll.is_pending() {
                turn::note_wait(record.wait_at(site), cx.waker());
            }
            poll
        })
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.record.stop_watching(key);
            turn::forget_wait(WaitKind::Fiber, self.record.id.raw());
        }
    }
}

impl Debug for Ended {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.describe("Ended", f)
    }
}
