use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cause::{Cause, Defect, Exit};
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicBool, Ordering};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{Wait, WaitKind};
use crate::wait::{Condition, blocking};

type Listener = Box<dyn FnOnce() + Send>;

/// Tells work outside the runtime that its effect has been interrupted. It can be polled, awaited and
/// given callbacks.
///
/// [`Effect::blocking`](crate::Effect::blocking) and
/// [`Effect::async_abortable`](crate::Effect::async_abortable) each make their own, and fire it before
/// any finalizer around them runs.
#[doc(alias = "AbortController")]
#[derive(Clone)]
pub struct AbortSignal(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Set under the lock.
    is_aborted: AtomicBool,
    listeners: Mutex<Vec<Listener>>,
    aborted: Condition,
}

impl AbortSignal {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Whether the signal has fired.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let search = Effect::blocking(|signal| {
    ///     let found = (1..).take_while(|_| !signal.is_aborted()).find(|n| n * n > 50);
    ///     found.ok_or("gave up")
    /// });
    /// assert_eq!(search.await, Ok(8));
    /// # });
    /// ```
    pub fn is_aborted(&self) -> bool {
        self.0.is_aborted.load(Ordering::Acquire)
    }

    /// Waits until the signal fires. Awaiting the signal itself does the same.
    ///
    /// # Cancel safety
    /// This method is cancel safe: the signal stays fired.
    #[track_caller]
    pub fn aborted(&self) -> impl Future<Output = ()> + Send + use<> {
        let (signal, wait) =
            (self.clone(), Wait::on(WaitKind::Event, &*self.0, Location::caller()));
        async move { signal.0.aborted.until(wait, || signal.is_aborted()).await }
    }

    /// Blocks this thread until the signal fires or `limit` has passed, and says whether it fired.
    pub fn wait_timeout(&self, limit: Duration) -> bool {
        blocking::block_until(Instant::now().checked_add(limit), self.aborted()).is_some()
    }

    /// Calls `f` when the signal fires, on the interrupted fiber. If it has fired, calls `f` here.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, channel, testing::TestRuntime};
    ///
    /// let (log, lines) = channel::unbounded();
    /// let request = Effect::<()>::async_abortable(|_callback, signal| {
    ///     signal.on_abort(move || log.try_send("socket closed").unwrap());
    /// });
    /// assert_eq!(TestRuntime::new(0).block_on(request.timeout(Duration::from_secs(1))), Ok(None));
    /// assert_eq!(lines.try_recv(), Ok("socket closed"));
    /// ```
    pub fn on_abort(&self, f: impl FnOnce() + Send + 'static) {
        let mut listeners = self.0.listeners.lock();
        if !self.is_aborted() {
            return listeners.push(Box::new(f));
        }
        drop(listeners);
        f();
    }

    /// Every listener is called, and the panics among them are the result.
    pub(super) fn fire<E>(&self, site: Site) -> Exit<(), E> {
        let mut listeners = self.0.listeners.lock();
        self.0.is_aborted.store(true, Ordering::Release);
        let due = std::mem::take(&mut *listeners);
        drop(listeners);
        self.0.aborted.notify();
        let panics = due.into_iter().filter_map(|listener| unwind::catch(listener).err());
        panics
            .map(|payload| Defect::from_panic(payload, site).into_cause())
            .reduce(Cause::then)
            .map_or(Ok(()), Err)
    }
}

impl IntoFuture for AbortSignal {
    type Output = ();
    type IntoFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

    #[track_caller]
    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.aborted())
    }
}

impl fmt::Debug for AbortSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortSignal").field("is_aborted", &self.is_aborted()).finish()
    }
}
