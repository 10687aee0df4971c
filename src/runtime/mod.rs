//! Building a runtime, running effects on it, and shutting it down.

mod builder;
mod handle;
mod helpers;
mod main;
mod on;
mod reactors;
mod shutdown;
#[cfg(all(feature = "signal", unix))]
mod signals;

use std::fmt::{self, Debug};
use std::io;
use std::panic::Location;
use std::time::Duration;

pub use builder::Builder;
pub use handle::Handle;
pub use main::run_main;

use self::shutdown::Owned;
use crate::cause::Exit;
use crate::diagnostics::{Dump, Metrics};
use crate::fiber::Fiber;
use crate::fiber::IntoEffect;

/// Owns a set of fibers, with the executor, timers and blocking pool that serve them.
///
/// Dropping it is a [`shutdown`](Self::shutdown) with the builder's
/// [grace](Builder::shutdown_grace), which logs the fibers that did not end.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, Runtime};
///
/// let runtime = Runtime::builder().workers(2).build()?;
/// let server = runtime.spawn(Effect::<()>::never());
/// assert_eq!(runtime.block_on(Effect::<_>::succeed(1)), Ok(1));
/// runtime.shutdown(Duration::from_secs(5))?;
/// assert!(server.is_done());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Runtime {
    handle: Handle,
    /// `None` once the shutdown has begun.
    owned: Option<Owned>,
    grace: Duration,
}

impl Runtime {
    /// A runtime on the bundled executor, with a worker for each core.
    ///
    /// # Errors
    /// If a thread cannot be started.
    pub fn new() -> io::Result<Self> {
        Self::builder().build()
    }

    /// The default settings, to change.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Runs `effect` as a root fiber, and blocks this thread until it and its children have ended.
    ///
    /// ```
    /// use fibrant::{Cause, Effect, Runtime};
    ///
    /// let runtime = Runtime::new()?;
    /// assert_eq!(runtime.block_on(async { "42".parse::<u32>() }), Ok(42));
    /// assert_eq!(
    ///     runtime.block_on(Effect::<(), _>::fail("no route")),
    ///     Err(Cause::fail("no route"))
    /// );
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// In a task of another executor, it holds up that executor's thread. If the executor has no other
    /// thread, an effect that needs it waits for ever. Such a call is logged once, after 1.5 seconds.
    ///
    /// # Panics
    /// On a thread that the runtime needs in order to make progress, such as one of its workers.
    #[doc(alias("runSync", "unsafeRunSync"))]
    #[track_caller]
    pub fn block_on<A, E>(&self, effect: impl IntoEffect<A, E>) -> Exit<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.handle.block_on(effect)
    }

    /// Starts `effect` as a root fiber. Dropping the handle does not interrupt it, but a shutdown
    /// does.
    ///
    /// ```
    /// use fibrant::Runtime;
    ///
    /// let runtime = Runtime::new()?;
    /// let fiber = runtime.spawn(async { "42".parse::<u32>() });
    /// assert_eq!(runtime.block_on(fiber.join()), Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "runFork")]
    #[track_caller]
    pub fn spawn<A, E>(&self, effect: impl IntoEffect<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.handle.spawn(effect)
    }

    /// A handle that can be cloned and sent anywhere. It does not keep the runtime running.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let runtime = Runtime::new()?;
    /// let handle = runtime.handle();
    /// let thread = std::thread::spawn(move || handle.block_on(Effect::<_>::succeed(42)));
    /// assert_eq!(thread.join().unwrap(), Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Lists the fibers and what each is doing.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let runtime = Runtime::new()?;
    /// let server = runtime.spawn(Effect::<()>::never());
    /// assert_eq!(runtime.dump().fibers()[0].id, server.id());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn dump(&self) -> Dump {
        self.handle.dump()
    }

    /// Reads the counters.
    pub fn metrics(&self) -> Metrics {
        self.handle.metrics()
    }

    /// Interrupts every fiber, waits up to `grace` for their finalizers, and joins the threads.
    ///
    /// Roots and daemons are interrupted first, so that each tree cleans up in its usual order. Fibers
    /// still alive after half of `grace`, such as the children of a masked one, are interrupted then.
    /// Work that a finalizer has started gets the whole grace, and a stream or a disconnected effect is
    /// left to its owner to stop.
    ///
    /// Whatever is stuck, it returns within about half a second of the end of `grace`.
    ///
    /// From one of the runtime's own threads it cannot wait: it returns at once, and the shutdown goes on
    /// in the background, where [`wait_for_cleanup`](crate::wait_for_cleanup) waits for it.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, Runtime, channel};
    ///
    /// let (log, lines) = channel::unbounded();
    /// let runtime = Runtime::new()?;
    /// runtime.spawn(Effect::<()>::never().ensuring(log.send_effect("flushed").ignore()));
    /// assert!(runtime.shutdown(Duration::from_secs(5)).is_ok());
    /// assert_eq!(lines.try_recv(), Ok("flushed"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// The fibers that had not ended. The bundled executor drops them, and the rest of their
    /// finalizers never runs; on another executor they run on. The dump is empty if all that is
    /// left is a thread, such as one that runs a blocking task of the runtime's own tokio. If every
    /// fiber ended, but a finalizer failed because the shutdown interrupted a fiber that it joined,
    /// the dump names the finalizer's fiber.
    #[doc(alias = "shutdown_timeout")]
    #[track_caller]
    pub fn shutdown(mut self, grace: Duration) -> Result<(), Dump> {
        let site = Location::caller();
        self.owned.take().map_or(Ok(()), |owned| owned.shut_down(grace, site).into_result())
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some(owned) = self.owned.take() {
            let site = owned.site;
            owned.shut_down(self.grace, site).log();
        }
    }
}

impl Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime").finish_non_exhaustive()
    }
}
