use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::set_once::{Listener, SetOnce};
use crate::select::{Attempt, Source};
use crate::support::shim::atomic::{AtomicUsize, Ordering};
use crate::wait::blocking;

/// A gate that opens for good once it has been counted down to zero. Clones share the count.
///
/// ```
/// let ready = fibrant::sync::Latch::new(2);
/// for ready in [ready.clone(), ready.clone()] {
///     std::thread::spawn(move || ready.count_down());
/// }
/// futures::executor::block_on(ready.wait());
/// assert!(ready.is_open());
/// ```
#[doc(alias("CountDownLatch", "WaitGroup", "Notify", "Barrier"))]
#[derive(Clone)]
pub struct Latch {
    count: Arc<AtomicUsize>,
    opened: Arc<SetOnce<()>>,
}

impl Latch {
    /// Makes a latch that opens after `count` calls of [`count_down`](Self::count_down).
    pub fn new(count: usize) -> Self {
        let latch =
            Self { count: Arc::new(AtomicUsize::new(count)), opened: SetOnce::new().into() };
        if count == 0 {
            latch.open();
        }
        latch
    }

    /// Takes one off the count. On an open latch it does nothing.
    ///
    /// ```
    /// use fibrant::sync::Latch;
    ///
    /// let ready = Latch::new(2);
    /// ready.count_down();
    /// assert!(!ready.is_open());
    /// ready.count_down();
    /// assert!(ready.is_open());
    /// ```
    pub fn count_down(&self) {
        let before =
            self.count.fetch_update(Ordering::AcqRel, Ordering::Acquire, |n| n.checked_sub(1));
        // Whoever sees zero opens it, so that it is open by the time any such call returns.
        if matches!(before, Ok(1) | Err(_)) {
            self.open();
        }
    }

    /// The calls of [`count_down`](Self::count_down) that are still to come.
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Acquire)
    }

    /// Whether a wait would end at once.
    pub fn is_open(&self) -> bool {
        self.opened.is_set()
    }

    /// Waits until the latch is open.
    ///
    /// ```
    /// use fibrant::{Effect, spawn, sync::Latch};
    ///
    /// # futures::executor::block_on(async {
    /// let started = Latch::new(1);
    /// spawn(Effect::<()>::unit().ensuring(started.count_down_effect()));
    /// started.wait().await;
    /// assert_eq!(started.count(), 0);
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is cancel safe: a latch that has opened stays open.
    #[doc(alias = "notified")]
    #[track_caller]
    pub fn wait(&self) -> LatchWait {
        LatchWait(Listener::new(&self.opened, Location::caller()))
    }

    /// [`wait`](Self::wait) for a plain thread, which it blocks.
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn wait_blocking(&self) {
        blocking::block_outside_fiber("Latch::wait_blocking", self.wait());
    }

    fn open(&self) {
        let _already_open = self.opened.set((), |()| ());
    }
}

impl fmt::Debug for Latch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Latch")
            .field("count", &self.count())
            .field("waiters", &self.opened.waiters())
            .finish()
    }
}

/// The future of [`Latch::wait`], and a [`Source`].
///
/// # Cancel safety
///
/// Dropping it changes nothing.
#[must_use = "futures do nothing unless they are awaited"]
pub struct LatchWait(Listener<()>);

impl Future for LatchWait {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.poll(cx)
    }
}

impl Source for LatchWait {
    type Output = ();

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<()> {
        self.0.attempt(attempt, |()| true)
    }

    fn withdraw(&mut self) {
        self.0.withdraw();
    }
}

impl fmt::Debug for LatchWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LatchWait").field("open", &self.0.once.is_set()).finish()
    }
}
