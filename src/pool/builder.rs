//! Making a pool.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::time::Duration;

use super::Pool;
use super::settings::{Open, Settings};
use crate::fiber::{Effect, IntoEffect};

impl<R: Send + 'static, E: Debug + Send + 'static> Pool<R, E> {
    /// Makes a pool of at most `size` resources. None is opened yet.
    ///
    /// `open` runs in the caller of [`get`](Self::get), and what it [forks](crate::fork) ends with that
    /// caller. A task that drives a connection must outlive it, and must also be there for finalizers
    /// during a shutdown: start that with `tokio::spawn` or the like, and await it in `close`.
    ///
    /// `close` runs as a finalizer, in a fiber of its own, with the services that `open` had. Nothing
    /// interrupts it, so give it a timeout if it can hang. If it panics, that goes to
    /// [`Builder::on_unobserved`](crate::Builder::on_unobserved) and the resource counts as closed.
    ///
    /// # Panics
    /// If `size` is zero.
    #[track_caller]
    pub fn new<I: IntoEffect<R, E>, J: IntoEffect<(), Infallible>>(
        size: usize,
        open: impl Fn() -> I + Send + Sync + 'static,
        close: impl Fn(R) -> J + Send + Sync + 'static,
    ) -> Self {
        Self::builder(size, open, close).build()
    }

    /// Like [`new`](Self::new), for a pool with more settings.
    ///
    /// # Panics
    /// If `size` is zero.
    #[track_caller]
    pub fn builder<I: IntoEffect<R, E>, J: IntoEffect<(), Infallible>>(
        size: usize,
        open: impl Fn() -> I + Send + Sync + 'static,
        close: impl Fn(R) -> J + Send + Sync + 'static,
    ) -> PoolBuilder<R, E> {
        assert!(size > 0, "a pool's `size` must be at least 1, or every `get` would wait for ever");
        let site = Location::caller();
        let settings = Settings {
            size,
            close: Box::new(move |resource| Effect::built(close(resource), site)),
            reset: None,
            check: None,
            idle_timeout: None,
            max_lifetime: None,
            site,
        };
        PoolBuilder { settings, open: Box::new(move || Effect::built(open(), site)) }
    }
}

/// The settings of a [`Pool`], from [`Pool::builder`].
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, Pool};
///
/// # struct Connection;
/// # impl Connection {
/// #     async fn open() -> std::io::Result<Self> { Ok(Self) }
/// #     async fn execute(&mut self, _: &str) -> std::io::Result<()> { Ok(()) }
/// # }
/// let pool = Pool::builder(8, Connection::open, |_connection| Effect::unit())
///     .reset(|connection| Box::pin(async { connection.execute("ROLLBACK").await.is_ok() }))
///     .check(|connection| Box::pin(async { connection.execute("SELECT 1").await.is_ok() }))
///     .idle_timeout(Duration::from_secs(60))
///     .max_lifetime(Duration::from_secs(3600))
///     .build();
/// # futures::executor::block_on(async {
/// pool.get().await?.execute("VACUUM").await?;
/// assert_eq!(pool.counts().idle, 1);
/// pool.close().await;
/// # anyhow::Ok(()) }).unwrap();
/// ```
#[must_use = "call `build` to get the pool"]
pub struct PoolBuilder<R, E> {
    settings: Settings<R>,
    open: Open<R, E>,
}

impl<R: Send + 'static, E: Debug + Send + 'static> PoolBuilder<R, E> {
    /// Sets how to repair a resource whose holder was [cancelled](crate::Pooled), which is otherwise
    /// closed. If `reset` gives `false` or panics, it is closed after all.
    ///
    /// It runs as `close` does: in the background, and with nothing to interrupt it.
    pub fn reset(
        mut self,
        reset: impl Fn(&mut R) -> Pin<Box<dyn Future<Output = bool> + Send + '_>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.settings.reset = Some(Box::new(reset));
        self
    }

    /// Sets a health check, which [`get`](Pool::get) runs on each idle resource that it is about to lend.
    /// If that gives `false`, the resource is closed, and the caller gets another without losing its turn.
    pub fn check(
        mut self,
        check: impl Fn(&mut R) -> Pin<Box<dyn Future<Output = bool> + Send + '_>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.settings.check = Some(Box::new(check));
        self
    }

    /// Closes a resource that has been idle for `limit`, by the fibers' clock.
    pub fn idle_timeout(mut self, limit: Duration) -> Self {
        self.settings.idle_timeout = Some(limit);
        self
    }

    /// Closes a resource `limit` after it was opened or, if it is on loan then, when it comes back.
    pub fn max_lifetime(mut self, limit: Duration) -> Self {
        self.settings.max_lifetime = Some(limit);
        self
    }

    /// Makes the pool. No resource is opened yet.
    pub fn build(self) -> Pool<R, E> {
        Pool::from_parts(self.settings, self.open)
    }
}

impl<R, E> Debug for PoolBuilder<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolBuilder")
            .field("size", &self.settings.size)
            .field("idle_timeout", &self.settings.idle_timeout)
            .field("max_lifetime", &self.settings.max_lifetime)
            .finish_non_exhaustive()
    }
}
