use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::cause::Exit;
use crate::diagnostics::{Dump, Metrics};
use crate::executor::{Pool, current_pool};
use crate::fiber::{Current, Fiber, Host, IntoEffect, Launch, Roots, RuntimeRef, RuntimeShared};
use crate::support::span;
use crate::tokio_context::TokioContext;
use crate::wait::blocking;

/// How long a `block_on` may hold the only thread of another executor before that is reported.
const STALL: Duration = Duration::from_millis(1500);

/// Starts fibers on a runtime and looks into it, from any thread.
#[derive(Clone)]
pub struct Handle(Arc<Parts>);

struct Parts {
    roots: Roots,
    pool: Option<Arc<Pool>>,
    /// The workers' tokio context.
    tokio: OnceLock<TokioContext>,
}

impl Handle {
    /// Starts `effect` as a root fiber. After a shutdown, nothing runs and it exits as interrupted.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let runtime = Runtime::new()?;
    /// let handle = runtime.handle();
    /// assert_eq!(runtime.block_on(handle.spawn(Effect::<_>::succeed(1)).join()), Ok(1));
    ///
    /// drop(runtime);
    /// let too_late = handle.spawn(Effect::<_>::succeed(2));
    /// assert!(futures::executor::block_on(too_late).unwrap_err().is_interrupted());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn spawn<A, E>(&self, effect: impl IntoEffect<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        effect.into_fiber(Launch::new(self.0.roots.local(), Location::caller(), None))
    }

    /// See [`Runtime::block_on`](crate::Runtime::block_on).
    #[track_caller]
    pub fn block_on<A, E>(&self, effect: impl IntoEffect<A, E>) -> Exit<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        assert!(
            !self.needs_current_thread(),
            "`block_on` would block a thread that this runtime needs for its fibers; `.await` the effect instead"
        );
        let (mut fiber, site) = (self.spawn(effect), Location::caller());
        blocking::block_until(Some(Instant::now() + STALL), &mut fiber).unwrap_or_else(|| {
            if is_only_thread_of_executor() {
                span::log_error(&format_args!(
                    "`block_on` at {site} has blocked the only thread of another executor for over a \
                     second; if its effect needs that executor's tasks, timers or sockets, it will \
                     wait for ever, so `.await` the effect or `Handle::spawn` it instead"
                ));
            }
            blocking::block_on(fiber)
        })
    }

    /// Lists the fibers and what each is doing.
    pub fn dump(&self) -> Dump {
        Dump::of(self.shared())
    }

    /// Reads the counters.
    pub fn metrics(&self) -> Metrics {
        Metrics::of(self.shared(), self.pool())
    }

    pub(crate) fn new(roots: Roots, pool: Option<Arc<Pool>>) -> Self {
        Self(Arc::new(Parts { roots, pool, tokio: OnceLock::new() }))
    }

    pub(crate) fn roots(&self) -> &Roots {
        &self.0.roots
    }

    pub(crate) fn shared(&self) -> &Arc<RuntimeShared> {
        self.0.roots.shared()
    }

    pub(super) fn pool(&self) -> Option<&Pool> {
        self.0.pool.as_deref()
    }

    pub(super) fn set_tokio(&self, tokio: TokioContext) {
        self.0.tokio.get_or_init(|| tokio);
    }

    fn tokio(&self) -> Option<&TokioContext> {
        self.0.tokio.get()
    }

    /// Runs `f` in the workers' tokio context, if they have one.
    pub(crate) fn in_context<R>(&self, f: impl FnOnce() -> R) -> R {
        match self.tokio() {
            Some(tokio) => tokio.enter(f),
            None => f(),
        }
    }

    pub(crate) fn needs_current_thread(&self) -> bool {
        let is_executor = match &self.shared().host {
            Host::Pool { id, .. } => current_pool() == Some(*id),
            Host::Foreign(executor) => executor.owns_current_thread(),
            // Only the test runtime has such a handle, and only its owner takes its turns.
            Host::Inbox(_) | Host::Inboxes(_) | Host::Ambient => false,
        };
        is_executor
            || RuntimeRef::is_entered(self.shared())
            || self.tokio().is_some_and(TokioContext::owns_current_thread)
    }
}

fn is_only_thread_of_executor() -> bool {
    Current::with(|fiber| fiber.is_some_and(|fiber| fiber.record.shared().host.has_one_thread()))
        || TokioContext::has_only_current_thread()
}

impl Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
