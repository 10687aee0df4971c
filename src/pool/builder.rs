//! Making a pool.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::settings::{Open, Settings};
use super::{Pool, PoolError};
use crate::cause::AnyError;
use crate::fiber::{Effect, IntoEffect};

impl<R: Send + 'static, E: Debug + Send + 'static> Pool<R, E> {
    /// Makes a pool of at most `size` resources. None is opened yet.
    ///
    /// `open` runs in the caller of [`get`](Self::get), unless the pool has an
    /// [`open_timeout`](PoolBuilder::open_timeout). What it [forks](crate::fork) ends with the fiber that
    /// it runs in. A task that drives a connection must outlive that, and must also be there for finalizers
    /// during a shutdown: start it with `tokio::spawn` or the like, and await it in `close`.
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
            own_open: None,
            open_timeout: None,
            min_idle: 0,
            close: Box::new(move |resource| Effect::built(close(resource), site)),
            reset: None,
            check: None,
            idle_timeout: None,
            max_lifetime: None,
            lifetime_jitter: Duration::ZERO,
            site,
        };
        PoolBuilder { settings, open: Arc::new(move || Effect::built(open(), site)) }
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

    /// Closes a resource that has been idle for `limit`, by the fibers' clock, unless that would leave
    /// fewer than [`min_idle`](Self::min_idle).
    pub fn idle_timeout(mut self, limit: Duration) -> Self {
        self.settings.idle_timeout = Some(limit);
        self
    }

    /// Closes a resource `limit` after it was opened or, if it is on loan then, when it comes back.
    pub fn max_lifetime(mut self, limit: Duration) -> Self {
        self.settings.max_lifetime = Some(limit);
        self
    }

    /// Shortens the [`max_lifetime`](Self::max_lifetime) of each resource by a random time of up to
    /// `spread`, so that resources which were opened together are not all replaced together.
    pub fn lifetime_jitter(mut self, spread: Duration) -> Self {
        self.settings.lifetime_jitter = spread;
        self
    }

    /// Has the pool open resources by itself, and interrupt an opening that takes longer than `limit`.
    ///
    /// Without this, each caller of [`get`](Pool::get) opens its own resource, so callers that give up
    /// sooner than an opening takes never get one. With it, an opening goes on when its caller leaves,
    /// and a waiter takes whichever resource is free first.
    ///
    /// An opening runs in a fiber of its own, with the services of the caller that set it off. If it fails
    /// or [times out](PoolError::OpenTimedOut), the caller that has waited longest gets the error. If that
    /// caller came only after the opening began, the error is dropped and the pool opens again.
    ///
    /// # Panics
    /// If `limit` is zero.
    #[track_caller]
    pub fn open_timeout(mut self, limit: Duration) -> Self {
        assert!(!limit.is_zero(), "a pool's `open_timeout` must be more than zero");
        self.settings.open_timeout = Some(limit);
        self
    }

    /// Has the pool keep `count` resources idle, as far as its size allows, by opening them ahead of need.
    ///
    /// While opening fails, the pool tries one at a time, after a pause that doubles from 100 ms to 30 s.
    /// Callers do not wait for the pause. An error that no caller waits for is dropped, so log it in `open`.
    ///
    /// Only an [`open_timeout`](Self::open_timeout) limits how long these openings take, so set one too.
    ///
    /// The first resources are opened at [`build`](Self::build), if that is called in a fiber or in a tokio
    /// runtime. Otherwise they are opened when the pool is first asked for one.
    ///
    /// # Panics
    /// If `count` is more than the pool's size.
    #[track_caller]
    pub fn min_idle(mut self, count: usize) -> Self {
        assert!(count <= self.settings.size, "a pool's `min_idle` cannot be more than its `size`");
        self.settings.min_idle = count;
        self
    }

    /// Makes the pool. It opens no resource yet, unless it has a [`min_idle`](Self::min_idle).
    pub fn build(mut self) -> Pool<R, E> {
        if !self.settings.callers_open() || self.settings.min_idle > 0 {
            let open = Arc::clone(&self.open);
            let limit = self.settings.open_timeout.unwrap_or(Duration::MAX);
            self.settings.own_open = Some(Arc::new(move || {
                let opening = open().map_err(PoolError::Open);
                let opening = opening.timeout_fail(limit, || PoolError::OpenTimedOut);
                opening.map_err(|error| Box::new(error) as AnyError)
            }));
        }
        Pool::from_parts(self.settings, self.open)
    }
}

impl<R, E> Debug for PoolBuilder<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolBuilder")
            .field("size", &self.settings.size)
            .field("min_idle", &self.settings.min_idle)
            .field("open_timeout", &self.settings.open_timeout)
            .field("idle_timeout", &self.settings.idle_timeout)
            .field("max_lifetime", &self.settings.max_lifetime)
            .finish_non_exhaustive()
    }
}
